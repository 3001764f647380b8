"""The commands that move flows in a running network."""

import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from functools import partial
from typing import Annotated, Any, NamedTuple

import typer

from controller.cli.arguments import PerPacketFlag, UpdateFile, read_file, seconds
from controller.cli.client import DEFAULT_API, Api, ApiOption
from controller.cli.output import JsonFlag, print_json, say
from topo.errors import HitlessError, InputError

PROGRESS_SECONDS = 0.3
LISTED_MOVES = 20

Scheduler = Annotated[
    str,
    typer.Option(metavar="NAME", help="As for `hitless plan`, or your FILE.py[:FUNCTION]. oneshot runs unverified."),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Plan and verify, but change nothing.")]
AllowCongestion = Annotated[
    bool, typer.Option("--allow-congestion", help="Go ahead where the new paths are too narrow for the traffic.")
]
Match = Annotated[
    str | None,
    typer.Option(
        metavar="CLASS", help="Only this traffic: tcp, udp, icmp, tcp:PORT, udp:PORT, dscp:N, vlan:N or ipv6."
    ),
]
Place = Annotated[list[str], typer.Argument(metavar="SWITCH [SWITCH]", help="A switch, or the two ends of a link.")]


class _How(NamedTuple):
    scheduler: str
    per_packet: bool
    allow_congestion: bool
    dry_run: bool


def move(
    src: Annotated[str, typer.Argument(help="A host's name or address.")],
    dst: Annotated[str, typer.Argument(help="Likewise.")],
    via: Annotated[
        str | None,
        typer.Option(metavar="S1,S2,…", help="The new path. Its ends may be left out. Quote a name with a comma."),
    ] = None,
    through: Annotated[
        list[str] | None, typer.Option(metavar="SWITCH", help="A switch that each packet must pass. May be repeated.")
    ] = None,
    match: Match = None,
    keep: Annotated[bool, typer.Option("--keep", help="Keep it there, and bring it back after a failure.")] = False,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRun = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Move one flow to another path.

    The flow is all that SRC sends to DST, but for the classes that --match has split off. The command returns
    when the move is done.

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
    src: Annotated[str, typer.Argument(help="A host's name or address.")],
    dst: Annotated[str, typer.Argument(help="Likewise.")],
    match: Match = None,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRun = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Let go of a kept flow, or rejoin a class to its pair.

    A flow stays on its path, but may again expire or be rebalanced. A class moves back to the path of its pair.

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
    dry_run: DryRun = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Empty a switch or a link, and keep it empty. A switch still serves its own hosts.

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
    dry_run: DryRun = False,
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
    dry_run: DryRun = False,
    api: ApiOption = DEFAULT_API,
    json: JsonFlag = False,
) -> None:
    """Carry out an update file.

    \b
    Examples:
      hitless apply update.json
      hitless apply update.json --scheduler fcfu --dry-run
    """
    from controller.plan.files import update_from_json, update_to_json

    order = {"update": update_to_json(read_file(update_file, update_from_json))}
    _carry_out(Api(api), "apply", order, _How(scheduler, per_packet, allow_congestion, dry_run), json)


def rebalance(
    deadline: Annotated[str, typer.Option(metavar="TIME", help="How long the whole update may take.")] = "2s",
    max_moves: Annotated[int | None, typer.Option(min=0, help="Move at most so many flows.")] = None,
    scheduler: Scheduler = "auto",
    per_packet: PerPacketFlag = False,
    allow_congestion: AllowCongestion = False,
    dry_run: DryRun = False,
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
        writes = sum(map(len, details["plan"]["steps"]))
        print(f"{update['what']} (dry run): {counts}, writes {writes}")
    else:
        time = f"{update['seconds'] * 1000:.0f} ms"
        print(f"{update['what']}: {counts}, writes {update['writes']}, {time}, packets held {update['held']}")
    if update["flows"]:
        print(f"guarantees ({update['scheduler']}): {', '.join(update['guarantees']) or 'none'}")
    if "peak_before" in details:
        promise = "the deadline was reckoned for auto, and is not promised"
        if "promised_seconds" in details:
            promise = f"promised {details['promised_seconds'] * 1000:.0f} ms of {details['deadline'] * 1000:.0f}"
        print(f"peak utilisation {details['peak_before']:.2f} -> {details['peak_after']:.2f}; {promise}")
    if update["message"]:
        say(f"note: {update['message']}")


COMMANDS = [move, release, drain, undrain, apply, rebalance]
