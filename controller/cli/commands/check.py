"""`hitless check`: what is missing on this machine, or wrong with some switches."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.arguments import PipelineOption
from controller.cli.output import JsonFlag, print_json, print_table


def check(
    inventory_file: Annotated[
        str | None, typer.Argument(metavar="INVENTORY", help="Check the switches that this file lists.")
    ] = None,
    pipeline: PipelineOption = None,
    json: JsonFlag = False,
) -> None:
    """Say what is wrong with this machine, or with some switches.

    It disturbs no switch or controller, and exits with 1 if a switch cannot be used.

    \b
    Examples:
      hitless check
      hitless check inventory.json
    """
    findings = _switches(inventory_file, pipeline) if inventory_file else _machine(pipeline)
    if json:
        print_json([dict(zip(("what", "state", "remark"), finding, strict=True)) for finding in findings])
    else:
        print_table(["what", "state", "remark"], findings)
    raise typer.Exit(any(state == "wrong" for _, state, _ in findings))


def _machine(build: Path | None) -> list[tuple[str, str, str]]:
    import shutil

    from controller.p4rt.pipeline import Pipeline
    from topo.lab import why_unavailable

    def absent(program: str, advice: str) -> str | None:
        return None if shutil.which(program) else f"{program} is not on PATH: {advice}"

    reasons = {
        "labs on the embedded switch": why_unavailable("embedded"),
        "labs on BMv2": why_unavailable("bmv2"),
        "several controllers": absent("etcd", "install it with `apt install etcd-server`"),
        "changing the P4 program": absent("p4c-bm2-ss", "install p4c from https://github.com/p4lang/p4c"),
    }
    found = [(what, "missing" if reason else "ok", reason or "") for what, reason in reasons.items()]
    return [("the compiled program", "ok", str(Pipeline(build).path)), *found, *_bmv2_build()]


def _bmv2_build() -> list[tuple[str, str, str]]:
    import shutil

    from topo.errors import HitlessError
    from topo.lab.backends import BMV2
    from topo.lab.bmv2 import SLOW_BUILD, inspect_build

    if not shutil.which(BMV2):
        return []
    try:
        build = inspect_build()
    except HitlessError as error:
        return [("BMv2's build", "wrong", str(error))]
    remarks = [
        f"version {build.version}",
        SLOW_BUILD if build.logging else "it has no logging macros, which only `lab --trace` needs",
    ]
    if build.thrift:
        remarks.append("it has Thrift, so each switch that you start needs a --thrift-port of its own")
    return [("BMv2's build", "ok", "; ".join(remarks))]


def _switches(source: str, build: Path | None) -> list[tuple[str, str, str]]:
    import asyncio

    from controller.p4rt.diagnosis import examine_all
    from controller.p4rt.pipeline import Pipeline
    from topo.formats.inventory import read_inventory

    return asyncio.run(examine_all(read_inventory(source), Pipeline(build)))


COMMANDS = [check]
