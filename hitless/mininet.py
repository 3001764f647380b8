"""A switch, a controller and a link for your own Mininet script.

from hitless.mininet import Controller, Link, Switch

net = Mininet(topo, switch=Switch, controller=Controller, link=Link)
"""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from controller.cli.lab_control import Controllers, File, is_foreign, run_options
from controller.cli.lab_session import choose_api
from topo.errors import HitlessError
from topo.lab import access
from topo.lab.folders import scratch_folder
from topo.lab.linux import nodes
from topo.lab.linux.nodes import Link, Switch
from topo.lab.linux.site import Site

__all__ = ["Controller", "Link", "Switch"]


class Controller(nodes.Controller):
    """Runs Hitless for all switches of the script. The keywords are those of `hitless.Lab`.

    Under `hitless lab` it stands for the lab's own controller.
    """

    _running: "Controller | None" = None

    def __init__(
        self,
        name: str = "c0",
        *,
        pipeline: File | None = None,
        entries: File | Sequence[File] = (),
        app: File | None = None,
        options: Sequence[str] = (),
        **params: Any,
    ) -> None:
        super().__init__(name, **params)
        self._site, self._stack = Site.current(), contextlib.ExitStack()
        if self._site.in_lab:
            self.api = os.environ.get("HITLESS_API", "")
            given = {"pipeline": pipeline, "entries": entries, "app": app, "options": options}
            for key in (key for key, value in given.items() if value):
                self._site.warn(f"ignored the {key} of the controller {name}: the options of `hitless lab` count")
        else:
            self.api = choose_api(listen=True)
            self._options, self._deploy = run_options(pipeline, entries, app, options)
            self._site.options = replace(self._site.options, foreign=is_foreign(pipeline))

    def start(self) -> None:
        """It is ready when the last switch has started."""
        if self._site.in_lab or Controller._running is self:
            return
        if Controller._running:
            raise HitlessError(f"{Controller._running} controls all switches, so there is no place for {self}")
        folder = self._stack.enter_context(scratch_folder(access.FOLDER_PREFIX))
        access.announce(folder, self.api, os.getpid())
        Controller._running, controllers = self, Controllers(folder, self._options, self._deploy, self.api)
        self._stack.callback(setattr, Controller, "_running", None)
        self._stack.callback(lambda: self._site.wait(controllers.stop()))
        self._stack.callback(lambda: self._site.wait(self._site.follow(None)))
        self._site.wait(self._site.follow(controllers.follow))

    def stop(self, *args: object, **options: object) -> None:
        self._stack.close()
        super().stop()
