"""The part of the judge that holds what users were told of their commands to what was in the way of those."""

from itertools import permutations

from tests.sim import places
from tests.sim.episode import AWAY, LINKS

MEASURING_SECONDS = 0.25  # from a command's turn to its second reading of the counters, besides the trips
ENDING_SECONDS = 0.05  # from a job's last word to its answer, while that is stored


def complaints(episode):
    undisturbed = episode.only("freeze") if episode.world.alone else episode.only()
    repaired = any(job["kind"] == "repair" for _, job in episode.repairs.values())
    # A flow that is set up across a place while that is being drained has to be taken off it.
    raced = episode.during("new flow") and any(command.verb == "drain" for command in episode.commands)
    if undisturbed and repaired and not (episode.outages or raced):
        yield "report: flows were repaired, though nothing failed"
    if undisturbed and (healthy := episode.called_down.keys() - {fault.target for fault in episode.outages}):
        yield f"report: {sorted(healthy)} never failed, and were listed as down"
    if episode.failovers and not episode.during(*LINKS, "restart"):
        yield "report: a link failed over, though it never failed"
    for order in episode.orders:
        states = [report["state"] for report in episode.last_words(order)]
        if len(set(states)) > 1:
            yield f"report: the user was told {states[0]}, and the job is listed as {states[1]}"
        if not order.reports and not episode.during(*AWAY):
            yield "report: the job has vanished"
        yield from _unnamed(episode, order)
    if undisturbed:
        # Commands that were given at once must have worked as if one had come after the other.
        yield from min((list(_in_turn(episode, orders)) for orders in permutations(episode.orders)), key=len)


def _unnamed(episode, order):
    """A job names what failed under it, if its controller knew of that, and then claims little."""
    command, report, before = order.command, order.answer, episode.listed_before.flows
    if len(episode.orders) > 1 or not (report and report["state"] == "done" and episode.only(*LINKS, "restart")):
        return
    moves = [(before[key].path, new) for key, new in command.paths.items() if key in before and before[key].path != new]
    paths = [path for move in moves for path in move]
    used = {place for path in paths for place in places.links(path) | {(switch,) for switch in path}}
    for fault in episode.faults:
        place = (fault.target,) if fault.kind == "restart" else places.link(*fault.target)
        known = episode.called_down.get(place, order.answered) < order.answered - ENDING_SECONDS
        if known and len(place) == 2:  # a link is also listed as down while one of its switches is
            known = all(episode.called_down.get((end,), order.answered) > episode.called_down[place] for end in place)
        if fault.kind != "new flow" and place in used and known and fault.write > 0:
            name, message = places.name(place), report["message"]
            phrases = [name] if len(place) == 2 else [f"{name} restarted", f"{name} stopped answering"]
            named = any(phrase in message for phrase in phrases)
            if not named or set(report["guarantees"]) - {"loop-free", "waypoints"}:
                yield f"untold: {name} failed under a job that lists {report['guarantees']} and says {message!r}"


def _in_turn(episode, orders):
    """With no fault, a command is refused only for a reason, does not fail, and gives all that it owes."""
    turn, earlier = episode.asked, []
    whole = all(row.state == "installed" for row in episode.listed_before.flows.values())
    for order in orders:
        command, report = order.command, episode.outcome(order)
        state = report["state"]
        blocked = any(places.links(path) & episode.dead for path in command.paths.values())
        # A class's rate is known only once it has been split off, which may have moved some packets.
        blocked |= bool(command.stream and command.stream.match) and "--allow-congestion" in report["message"]
        if (state == "failed" and not blocked) or (state == "refused" and not _hindered(episode, command, earlier)):
            yield f"report: {command.verb} is {state} ({report['message']}), though nothing was in its way"
        moved = episode.before != episode.after and len(orders) == 1 and not episode.repairs
        lacking = _owed(episode, command, turn) - set(report["guarantees"])
        if state == "done" and whole and (moved or report["flows"]) and lacking:
            yield f"report: {command.verb} guarantees only {report['guarantees']}"
        earlier += [command] * (state == "done")
        turn += report.get("seconds", 0)


def _hindered(episode, command, earlier):
    """Whether the command may be refused though nothing failed. The `earlier` ones were done just before it."""
    listing, weak = episode.listed_before, command.scheduler not in ("auto", "two-phase")
    if command.verb == "undrain":
        return weak or command.place not in listing.drains or any(each.place == command.place for each in earlier)
    if command.verb == "release":
        row = listing.flows.get(command.stream.flow)
        if not (row and (row.kept or command.stream.match)) or earlier:
            return True
        if not command.stream.match:
            return False
    closed = episode.dead | listing.drains | {each.place for each in earlier if each.verb == "drain"}
    blocked = any(places.crossed(path) & closed for path in command.paths.values())
    broken = any(row.state != "installed" for row in listing.flows.values())
    outdated = command.verb == "apply" and (earlier or episode.repairs)  # its file names the old paths
    return command.chooses or episode.world.limited or blocked or broken or outdated or weak


def _owed(episode, command, turn):
    """A rate that the job has to measure, as of a class or of a new flow, may cost `congestion-free`."""
    owed = {"loop-free", "blackhole-free"} | ({"per-packet"} if command.per_packet else set())
    if command.scheduler == "auto" and not (episode.during("freeze") and episode.admits("a hold overflowed")):
        owed.add("in-order")
    planned = turn + MEASURING_SECONDS + 2 * episode.world.round_trip
    unmeasured = any(fault.start < planned for fault in episode.during("new flow"))
    if (command.scheduler, command.verb) == ("auto", "apply") and episode.stated and not unmeasured:
        owed.add("congestion-free")
    return owed
