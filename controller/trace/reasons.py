"""Puts into words why a switch did what it did."""

from collections.abc import Callable, Iterable

from controller.network.rules import DROP_REASONS
from topo.softswitch.steps import Cause, Pass, Step

IsOwn = Callable[[Step], bool]

_OWN_DROPS = {
    "not_carried": "Hitless's program does not carry such a frame",
    "malformed": "it is cut off inside a header",
    "forged": "it looks like one of Hitless's own frames",
    "no_members": "no host has joined its group",
    "off_tree": "it is not on the tree that broadcasts follow",
    "no_bypass": "it is on a bypass that has been removed",
    "no_port": "your P4 sent it to a port above 255, which no switch has",
}
_CAUSES = {
    "register": "the register {0.name}, which could not be read; the trace takes it to hold 0",
    "meter": "the meter {0.name}; the trace takes it to be green",
    "selector": "the member that the action selector {0.name} picks, which may be another in the switch",
    "random": "a random number",
    "time": "a timestamp, which will be another in the switch",
    "queue": "the depth of a queue; the trace takes it to be empty",
    "value_set": "the value set {0.name}; the trace takes it to be empty",
    "polynomial": "a hash by {0.name}; the trace takes it to have BMv2's default polynomial",
}
SET_BY_THRIFT = ("value_set", "polynomial")  # a switch without Thrift has what the trace takes


def doubt(switches: Iterable[str], cause: Cause) -> str:
    return f"At {listed(switches)}, the answer rests on {_CAUSES[cause.kind].format(cause)}."


def listed(names: Iterable[str]) -> str:
    *others, last = dict.fromkeys(names)
    if len(others) > 8:
        others, last = others[:7], f"{len(others) - 6} more"
    return f"{', '.join(others)} and {last}" if others else last


def counted_drop(done: Pass) -> str | None:
    """The reason under which Hitless's program counted it."""
    cells = (step.cell or 0 for step in done.steps if step.action == "count" and step.name == "FabricIngress.drops")
    return next((DROP_REASONS[cell] for cell in cells if cell < len(DROP_REASONS)), None)


def why_dropped(done: Pass, is_own: IsOwn, came_from: str, steered: str | None) -> str:
    reason = counted_drop(done)
    if reason == "not_carried" and steered:
        return f"it lacks Hitless's label, because at {came_from} {steered}; your P4 may choose only hosts' ports"
    if reason and reason != "by_your_p4":
        return f"{_OWN_DROPS.get(reason, 'Hitless drops it')}, and `show switches` counts it as {reason}"
    return why_routed(done, is_own) or "Hitless's program has no use for it"


def why_routed(done: Pass, is_own: IsOwn) -> str | None:
    """What the user's P4 did to decide the packet's way, after anything that had gone wrong before."""
    steps = [step for step in done.steps if not is_own(step)]
    decisive = next((step for step in reversed(steps) if step.routes), None)
    if decisive and decisive.table:
        return _joined(_troubles(steps, tables=False), _lookup(decisive.table))
    if decisive:
        before = steps[: steps.index(decisive)]
        test = next((f" after {step.text}" for step in reversed(before) if step.kind == "if"), "")
        return _joined(_troubles(before, tables=True), f"the program ran {decisive.text}{decisive.at_line}{test}")
    return None


def why_unrouted(done: Pass, is_own: IsOwn) -> str:
    return _joined(_troubles([step for step in done.steps if not is_own(step)], tables=True), "nothing set egress_spec")


def _troubles(steps: list[Step], tables: bool) -> list[str]:
    failed = [step for step in steps if step.failed]
    found = [f"the parser {step.text.partition('; ')[2]}{step.at_line}" for step in failed if step.kind == "parser"]
    found += [step.text for step in failed if step.kind == "checksum"]
    return found + [_lookup(step) for step in failed if step.kind == "table" and tables][-1:]


def _joined(troubles: list[str], last: str) -> str:
    return f"{', '.join(troubles)}, and {last}" if troubles else last


def _lookup(table: Step) -> str:
    call, name = table.text.rpartition("-> ")[2], f"{table.name}{table.at_line}"
    if table.failed:
        return f"the table {name} has no entry for {table.key}, so it ran {call}"
    return f"the entry {table.key} of the table {name} ran {call}" if table.key else f"the table {name} ran {call}"
