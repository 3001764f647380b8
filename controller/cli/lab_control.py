"""The controllers of a lab, which follow its network as that is built and changed."""

import asyncio
import json
import logging
import os
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from controller.apps.loading import app_options
from controller.cli.lab_files import write_for_controllers
from controller.cli.launch import Child
from controller.entries.deployment import BUILTIN, Deployment, prepare
from controller.p4rt.pipeline import Pipeline, load_program
from topo.domains import partition
from topo.errors import HitlessError, InputError
from topo.formats.inventory import write_inventory
from topo.formats.values import show
from topo.graph import Switch, Topology
from topo.inventory import Inventory
from topo.lab.options import Script
from topo.lab.processes import free_port
from topo.lab.survey import Survey

log = logging.getLogger(__name__)

Deploy = Callable[[Mapping[str, Switch]], Deployment]
File = str | os.PathLike[str]


def run_options(
    pipeline: File | None, entries: File | Sequence[File], app: File | None, options: Sequence[str]
) -> tuple[list[str], Deploy]:
    """What `Controllers` needs, from the keywords of the Python interface."""
    files = [os.fspath(file) for file in ([entries] if isinstance(entries, str | os.PathLike) else entries)]

    def deploy(switches: Mapping[str, Switch]) -> Deployment:
        deployment = prepare(switches, None if pipeline is None else Path(pipeline), files)
        deployment.refuse({"app": app})
        return deployment

    try:
        words = shlex.split(options) if isinstance(options, str) else options
    except ValueError as error:
        raise InputError(f"cannot split the options {show(options)}: {str(error).lower()}") from None
    return [*words, *app_options(None if app is None else Path(app))], remembering(deploy)


def remembering(deploy: Deploy) -> Deploy:
    """So that files can be checked before any switch starts, and are not read and warned of a second time."""
    known: dict[tuple[str, ...], Deployment] = {}

    def remembered(switches: Mapping[str, Switch]) -> Deployment:
        if (names := tuple(switches)) not in known:
            known[names] = deploy(switches)
        return known[names]

    return remembered


def prepare_lab(source: Topology | Script, deploy: Deploy, pipeline: File | None) -> bool:
    """Refuses bad files before a switch starts, and writes those that the user's own controller reads.

    True if the program is not built on Hitless's.
    """
    if isinstance(source, Script):  # its switches are not known yet
        return is_foreign(pipeline)
    deployment, conventions = deploy(source.switches), source.conventions
    if conventions and deployment.pipeline is None:
        write_for_controllers(conventions, deployment.programs)
        for name in conventions.thrift_only:
            sends_digests = bool(deployment.programs[name].p4info.digests)
            conventions.switches[name] = replace(conventions.switches[name], nanomsg=sends_digests)
    named = pipeline or any(switch.program or switch.runtime_json for switch in source.switches.values())
    if conventions and not named and (near := min(conventions.folder.glob("*.p4"), default=None)):
        log.warning(
            "%s names no program, so Hitless's own runs; to run yours, add --pipeline %s", source.name, near.name
        )
    return deployment.pipeline is None


def is_foreign(pipeline: File | None) -> bool:
    return pipeline is not None and Path(pipeline) != BUILTIN and not isinstance(load_program(Path(pipeline)), Pipeline)


class Controllers:
    """One `hitless run`, or with `etcd` one for each domain. The first listens at `api`."""

    def __init__(
        self,
        folder: Path,
        options: Sequence[str] | None,
        deploy: Deploy,
        api: str | None = None,
        warned: Collection[str] = (),
        etcd: str | None = None,
        domains: int = 1,
        progress: Callable[[str], None] = lambda text: None,
    ) -> None:
        """`options` are those of `hitless run`. With None, only the inventory is written."""
        self.inventory = folder / "inventory.json"
        self.api = api or f"127.0.0.1:{free_port()}"
        self.children: dict[str, Child] = {}  # by title
        self.deployment: Deployment | None = None
        self._options, self._deploy, self._etcd, self._progress = options, deploy, etcd, progress
        self._domain_count, self._domains = domains, dict[str, str]()
        self._warned = set(warned)
        self._served = Inventory({})  # what the controllers were started with

    async def follow(self, survey: Survey) -> None:
        """Returns when the controllers are ready for this network."""
        inventory = self._with_domains(survey)
        if not inventory.switches:  # the network has ended, and the next has nothing to do with it
            await self.stop()
            self._served = inventory
            for file in self.inventory.parent.glob("inventory.state.db*"):
                file.unlink()
            return
        write_inventory(inventory, self.inventory)
        if self._options is None:
            if self._served.switches:
                self._warn(f"the lab has changed; a controller of your own must read {self.inventory} anew")
            self._served = inventory
        elif not self.children or _places(inventory) - _places(self._served):
            await self._start(survey, inventory, self._options)
        elif self.deployment and self.deployment.pipeline:
            document = json.loads(self.inventory.read_text(encoding="utf-8"))
            for child in self.children.values():
                try:
                    await asyncio.to_thread(child.api.post, "/v1/inventory", document)
                except HitlessError as error:  # the user may have ended it on purpose
                    self._warn(f"the controller could not be told that the lab has changed: {error}")

    async def stop(self) -> None:
        children, self.children = self.children, {}
        await asyncio.gather(*(child.stop() for child in children.values()))

    async def _start(self, survey: Survey, inventory: Inventory, options: Sequence[str]) -> None:
        """A controller reads its switches and ports as it starts. They go on forwarding while it starts anew."""
        self.deployment = self._deploy(survey.topology.switches)
        await self.stop()
        options = [*options, *self.deployment.options(self.inventory.parent)]
        names = dict.fromkeys(device.domain or "" if self._etcd else "" for device in inventory.switches.values())
        for number, name in enumerate(names):
            shared = ["--etcd", self._etcd, "--domain", name] if self._etcd else []
            child = Child(self.inventory, [*options, *shared], name, None if number else self.api)
            await child.start()
            self.children[f"controller {name}".strip()] = child
        progress = (lambda text: None) if self._served.switches else self._progress
        self._served = inventory
        await asyncio.gather(*(child.ready(progress, survey.working) for child in self.children.values()))

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)

    def _with_domains(self, survey: Survey) -> Inventory:
        """A network is split when it first appears. Switches that come later join the first domain."""
        devices = survey.inventory.switches
        if not (self._etcd and devices):
            self._domains = {}
            return survey.inventory
        self._domains = self._domains or partition(survey.topology, self._domain_count)
        first = next(iter(self._domains.values()))
        devices = {name: replace(device, domain=self._domains.get(name, first)) for name, device in devices.items()}
        return replace(survey.inventory, switches=devices)


def _places(inventory: Inventory) -> set[object]:
    """Its switches, their ports, and the cables between those."""
    return {
        *((device.name, device.address, port) for device in inventory.switches.values() for port in (0, *device.ports)),
        *((link.a, link.a_port, link.b, link.b_port) for link in inventory.links),
    }
