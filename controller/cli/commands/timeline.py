"""`hitless timeline`: what an update did to each flow, and when."""

from collections.abc import Iterator
from typing import Annotated, Any
from urllib.parse import quote

import typer

from controller.cli.arguments import PlotOption
from controller.cli.client import DEFAULT_API, Api, ApiOption
from controller.cli.commands.change import path_text
from controller.cli.figures import check_name
from controller.cli.output import JsonFlag, counted, print_json, print_table, say
from topo.errors import HitlessError, listed

NAMED_CAUSES = 3
HEADER = ["flow", "step", "does", "waited for", "staged ms", "turned ms", "released ms", "held", "remark"]


def timeline(
    update: Annotated[
        str | None,
        typer.Argument(
            metavar="UPDATE", help="Give an id from `hitless show updates`. The default is the last update."
        ),
    ] = None,
    plot: PlotOption = None,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Show what an update did to each flow, and when.

    \b
    Examples:
      hitless timeline
      hitless timeline 3 --plot update.pdf
    """
    check_name(plot)
    client = Api(api)
    if update is None:
        if not (begun := [each["id"] for each in client.get("/v1/updates") if each["state"] != "queued"]):
            raise HitlessError("no update has run yet")
        update = begun[-1]
    found = client.get(f"/v1/updates/{quote(update, safe='')}/timeline")
    if plot:
        from controller.cli.timeline_plot import draw_timeline

        draw_timeline(found, plot)
    if json:
        print_json(found)
        return
    held = counted(sum(flow["held"] for flow in found["flows"]), "packet")
    planning = "" if found["planned"] is None else f" ({_ms(found['planned'])} to measure and plan)"
    counts = f"{counted(len(found['flows']), 'flow')}, {_ms(found['seconds'])} ms{planning}, {held} held"
    print(f"update {found['update']}, {found['what']}: {found['state']}, {counts}")
    if rows := [row for flow in found["flows"] for row in _rows(flow, found["complete"])]:
        columns = len(HEADER) if any(row[-1] for row in rows) else -1
        print_table(HEADER[:columns], (row[:columns] for row in rows))
    for note in filter(None, [found["message"], *found["notes"]]):
        say(f"note: {note}")


def _rows(flow: dict[str, Any], complete: bool) -> Iterator[list[object]]:
    for turn in flow["turns"]:
        move = "move" if turn["turned"] is None else f"move to {path_text(turn['path'], turn['cables'])}"
        does = turn["does"].replace("move", move)
        does = f"undo: {does}" if turn["back"] else does
        times = (_ms(turn[name]) for name in ("staged", "turned", "released"))
        waited = listed(turn["waited_for"], NAMED_CAUSES) or None
        yield [flow["flow"], turn["step"], does, waited, *times, turn["held"], turn["fault"] or ""]
    if not flow["turns"]:
        yield [flow["flow"], *[None] * 7, "not turned" if complete else "no turn was recorded"]


def _ms(seconds: float | None) -> str | None:
    return None if seconds is None else f"{seconds * 1000:.1f}"


COMMANDS = [timeline]
