"""The commands that move flows in a running network."""

import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from functools import partial
from typing import Annotated, Any, NamedTuple

import typer

from controller.cli.arguments import DryRunFlag, MaxMovesOption, PerPacketFlag, Source, UpdateFile, read_file, seconds
from controller.cli.client import DEFAULT_API, Api, ApiOption
from controller.cli.output import JsonFlag, print_json, say
from topo.errors import HitlessError, InputError, listed

PROGRESS_SECONDS = 0.3
LISTED_MOVES = 20

Scheduler = Annotated[
    str,
    typer.Option(metavar="NAME", help="Choose a scheduler, as for `hitless plan`. Only oneshot runs unverified."),
]
AllowCongestion = Annotated[
    bool, typer.Option("--allow-congestion", help="Go ahead even if the new paths lack the capacity.")
]
Match = Annotated[
    str | None,
    typer.Option(
        metavar="CLASS", help="Act only on tcp, udp, icmp, tcp:PORT, udp:PORT, dscp:N, vlan:N or ipv6 traffic."
    ),
]
Place = Annotated[list[str], typer.Argument(metavar="SWITCH [SWITCH]", help="Name a switch, or both ends of a link.")]
Destination = Annotated[str, typer.Argument(metavar="DST", help="Give the receiving host's name or address.")]


class _How(NamedTuple):
    scheduler: str
    per_packet: bool
    allow_congestion: bool
    dry_run: bool


def move(
    src: Source,
    dst: Destination,
    via: Annotated[
        str | None,
        typer.Option(
            metavar="S1,S2,…", help="Take this path, whose ends may be left out. Quote a name that has a comma."
        ),
    ] = None,
    through: Annotated[
        list[str] | None,
        typer.Option(metavar="SWITCH", help="Make every packet pass this switch. Repeat it for several."),
    ] = None,
    match: Match = None,
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep the flow on this path, and bring it back after a failure.")
    ] = False,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Move one flow to another path.

    The flow is all that SRC sends to DST, except traffic that --match has split off. The command returns when the
    move is done.

    \b
    Examples:
      hitless move h1 h3 --via s1,s6,s5,s4,s3
      hitless move h1 h3 --match tcp:5201 --via s2
      hitless move 10.0.0.1 10.0.0.3 --via s2 --scheduler oneshot
      hitless move h1 h3 --through s5 --keep
      hitless move h1 h2 --via s1:3,s2    # out of port 3, where s1 and s2 have several cables
    """
    import csv

    if via is None and not through:
        raise InputError("give the new path with --via, or switches that it must pass with --through")
    order: dict[str, Any] = {"src": src, "dst": dst, "match": match, "keep": keep, "through": through or []}
    if via is not None:
        names = next(csv.reader([",".join(via.splitlines())], skipinitialspace=True), [])
        order["via"] = [name.strip() for name in names if name.strip()]
    _carry_out(Api(api), "move", order, _How(scheduler, per_packet, allow_congestion, dry_run), json)


def release(
    src: Source,
    dst: Destination,
    match: Match = None,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Undo the --keep or the --match of an earlier move.

    A kept flow stays on its path, but may again expire or be rebalanced. Traffic that --match split off rejoins the
    rest.

    \b
    Examples:
      hitless release h1 h3
      hitless release h1 h3 --match tcp:5201
    """
    order = {"src": src, "dst": dst, "match": match}
    _carry_out(Api(api), "release", order, _How(scheduler, per_packet, allow_congestion, dry_run), json)


def drain(
    switches: Place,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Move all flows off a switch or a link, and keep them off.

    A drained switch still serves its own hosts.

    \b
    Examples:
      hitless drain s2
      hitless drain s2 s3 --dry-run
      hitless drain s1:3    # one of several cables, by its port
    """
    _carry_out(Api(api), "drain", {"switches": switches}, _How(scheduler, per_packet, allow_congestion, dry_run), json)


def undrain(
    switches: Place,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """End a drain, and move back the flows that it displaced.

    \b
    Examples:
      hitless undrain s2
      hitless undrain s2 s3
    """
    _carry_out(
        Api(api), "undrain", {"switches": switches}, _How(scheduler, per_packet, allow_congestion, dry_run), json
    )


def apply(
    update_file: UpdateFile,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Move the flows that an update file lists.

    \b
    Examples:
      hitless apply update.json
      hitless apply update.json --scheduler fcfu --dry-run
    """
    from controller.plan.files import update_from_json, update_to_json

    order = {"update": update_to_json(read_file(update_file, update_from_json))}
    _carry_out(Api(api), "apply", order, _How(scheduler, per_packet, allow_congestion, dry_run), json)


def rebalance(
    deadline: Annotated[str, typer.Option(metavar="TIME", help="Move only what can be moved in this time.")] = "2s",
    max_moves: MaxMovesOption = None,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRunFlag = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Reroute flows by measured load, to relieve the fullest link.

    \b
    Examples:
      hitless rebalance
      hitless rebalance --deadline 500ms --dry-run
    """
    order = {"deadline": seconds(deadline, "--deadline"), "max_moves": max_moves}
    _carry_out(Api(api), "rebalance", order, _How(scheduler, per_packet, allow_congestion, dry_run), json)


def _ended(api: Api, update: dict[str, Any]) -> dict[str, Any]:
    shown = ""
    while (update := api.wait(update, PROGRESS_SECONDS))["state"] in ("queued", "running"):
        running = update["state"] == "running"
        progress = (
            f"step {min(update['step'] + 1, update['steps'])} of {update['steps']}"
            if running
            else "waiting and planning"
        )
        if progress != shown:
            say(shown := progress)
    return update


def _carry_out(api: Api, kind: str, order: dict[str, Any], how: _How, json: bool) -> None:
    if ".py" in how.scheduler:
        from controller.apps.scheduler import submit  # which takes longer to load than most updates take

        with redirect_stdout(sys.stderr):  # for what the user's scheduler prints
            update = submit(api.post, partial(_ended, api), kind, order | how._asdict())
    else:
        update = _ended(api, api.post(f"/v1/{kind}", order | how._asdict()))
    if json:
        print_json(update)
    if update["state"] in ("refused", "failed"):
        raise HitlessError(update["message"])
    if not json:
        _print_result(update)


def path_text(path: list[str], cables: Iterable[str]) -> str:
    """A path as `--via` takes it, with the port where a switch has several cables to the next."""
    ports = {name.rpartition(":")[0]: name for name in cables}
    return ",".join(ports.get(switch, switch) for switch in path)


def _print_result(update: dict[str, Any]) -> None:
    details = update["details"]
    moves = details.get("moves", [])
    for entry in moves[:LISTED_MOVES]:
        old, new = (path_text(entry[which], entry.get(f"{which}_cables", ())) for which in ("old", "new"))
        print(f"{entry['flow']}: {old} -> {new}")
    if len(moves) > LISTED_MOVES:
        print(f"and {len(moves) - LISTED_MOVES} more")
    counts = f"flows {update['flows']}, rounds {update['rounds']}"
    if update["state"] == "planned":
        print(f"{update['what']} (dry run): {counts}, writes {sum(map(len, details['plan']['steps']))}")
    else:
        time = f"{update['seconds'] * 1000:.0f} ms"
        print(f"{update['what']}: {counts}, writes {update['writes']}, {time}, packets held {update['held']}")
    if update["flows"]:
        print(f"guarantees ({update['scheduler']}): {', '.join(update['guarantees']) or 'none'}")
    writes = (write for step in details.get("plan", {}).get("steps", ()) for write in step)
    if throttled := list(dict.fromkeys(write["flow"] for write in writes if write.get("limit_mbps") is not None)):
        print(f"throttled for a moment, which drops packets: {listed(throttled, LISTED_MOVES)}")
    if "peak_before" in details:
        promise = "the deadline was reckoned for auto, and is not promised"
        if "promised_seconds" in details:
            promised, deadline = details["promised_seconds"] * 1000, details["deadline"] * 1000
            promise = f"promised to take at most {promised:.0f} ms, with a deadline of {deadline:.0f} ms"
        print(f"peak utilisation {details['peak_before']:.2f} -> {details['peak_after']:.2f}; {promise}")
    if update["message"]:
        say(f"note: {update['message']}")


COMMANDS = [move, release, drain, undrain, apply, rebalance]
