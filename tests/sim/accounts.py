"""The part of the judge that holds what users were told to what became of paths, drains and kept flows."""

from itertools import pairwise, permutations

from tests.sim.episode import AWAY, LINKS

MEASURING_SECONDS = 0.25  # from a command's turn to its second reading of the counters, besides the trips


def complaints(episode):
    if not episode.faults and any(job["kind"] == "repair" for _, job in episode.repairs.values()):
        yield "report: flows were repaired, though nothing failed"
    if episode.failovers and not episode.during(*LINKS, "restart"):
        yield "report: a link failed over, though it never failed"
    for order in episode.orders:
        states = [report["state"] for report in _last_words(episode, order)]
        if len(set(states)) > 1:
            yield f"report: the user was told {states[0]}, and the job is listed as {states[1]}"
        if not order.reports and not episode.during(*AWAY):
            yield "report: the job has vanished"
    for path in [*episode.after.values(), *episode.listed_paths]:
        if offended := _places(path) & episode.drains_after:
            yield f"report: a flow crosses {offended}, which is listed as drained"
    for stream, home in episode.kept_after.items():
        if episode.after[stream] != home and not (_limited(episode) or _places(home) & episode.drains_after):
            yield f"report: {stream} is kept on {home}, which works, and takes {episode.after[stream]}"
    # Commands that were given at once must have worked as if one had come after the other.
    yield from min((list(_in_turn(episode, orders)) for orders in permutations(episode.orders)), key=len)


def _last_words(episode, order):
    """Where the user was warned, what the next controller says of an update counts, and that may be nothing."""
    told = order.reports[0]["message"] if order.reports and episode.during(*AWAY) else ""
    if order.record and ("take this update up again" in told or "may forget this update" in told):
        return [order.record]
    if "may forget this update" in told:
        return []
    return order.reports


def _in_turn(episode, orders):
    """Works out what the commands leave behind in this order. `paths` lacks those that the controller chose."""
    paths, drains, kept = episode.before, episode.drains_before, episode.kept_before
    turn, told = episode.asked, []
    for order in orders:
        command = order.command
        report = next(iter(_last_words(episode, order)), {"state": "refused", "message": "it was never begun"})
        state, message = report["state"], report["message"]
        told.append(f"{command.verb} is {state} ({message})")
        if all(fault.kind == "new flow" for fault in episode.faults):
            if state == "failed" or (state == "refused" and not _hindered(episode, command, paths, drains, kept)):
                yield f"report: {told[-1]}, though nothing was in its way"
            owed = _owed(episode, command, turn)
            if state == "done" and episode.before != episode.after and not owed <= set(report["guarantees"]):
                yield f"report: {command.verb} guarantees only {report['guarantees']}"
        if state == "done" or "cannot take the new path" in message or "the class is not kept" in message:
            kept = _kept(episode, command, kept)
        if state == "done":
            drains = drains | {command.place} if command.verb == "drain" else drains - {command.place}
            left_alone = kept if command.verb == "rebalance" else ()
            paths = {s: paths[s] for s in paths if s in left_alone} if command.chooses else paths | command.targets
        elif state == "failed" and "where they were" not in message:
            paths = {}
        turn += report.get("seconds", 0)

    says = " and ".join(told)
    if not (paths.items() <= episode.after.items() or episode.repairs):
        yield f"report: {says}, but the paths are {[*episode.after.values()]}, and were {[*episode.before.values()]}"
    if drains != episode.drains_after:
        yield f"report: {says}, but the drains are {episode.drains_after}, and were {episode.drains_before}"
    if kept != episode.kept_after:
        yield f"report: {says}, but the kept paths are {episode.kept_after}, and were {episode.kept_before}"


def _kept(episode, command, kept):
    """The kept paths after a command. An `apply` ends the keeping only of flows that it moves."""
    ended = [command.stream] if command.stream else [s for s, to in command.targets.items() if to != episode.before[s]]
    others = {stream: path for stream, path in kept.items() if stream not in ended}
    return others | {command.stream: command.targets[command.stream]} if command.keep else others


def _hindered(episode, command, paths, drains, kept):
    """Whether the command may be refused though nothing failed."""
    if command.verb == "release" and not command.stream.match:
        return command.stream not in kept
    outdated = command.verb == "apply" and paths != episode.before  # its file names the old paths
    weak = command.scheduler not in ("auto", "two-phase")
    return command.chooses or _limited(episode) or drains or outdated or weak


def _owed(episode, command, turn):
    """A flow that began while the job was measuring rates, too late to get one, may cost it `congestion-free`."""
    owed = {"loop-free", "blackhole-free"} | ({"per-packet"} if command.per_packet else set())
    owed |= {"in-order"} if command.scheduler == "auto" else set()
    planned = turn + MEASURING_SECONDS + 2 * episode.world.round_trip
    unmeasured = any(fault.start < planned for fault in episode.during("new flow"))
    if (command.scheduler, command.verb) == ("auto", "apply") and not unmeasured:
        owed.add("congestion-free")
    return owed


def _limited(episode):
    return episode.world.topology.links[0].mbps is not None


def _places(path):
    return {(switch,) for switch in path[1:-1]} | {tuple(sorted(hop)) for hop in pairwise(path)}
