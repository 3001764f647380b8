"""Fits a plan to flows that an interrupted update has left half-way."""

from collections.abc import Iterator, Mapping

from controller.plan.layout import Layout, side_by_side
from controller.plan.model import Flow, Limit, Rules, Steps, Update, Write
from controller.plan.walks import walk


def resume(update: Update, steps: Steps, rules: Mapping[str, Rules], limits: Mapping[str, float]) -> Layout:
    """`steps` start from plain rules, with the flows in `limits` no faster than those. The result starts from `rules`.

    It first brings each flow to the plain rules of the path that it is on, and lifts the limits only at the very end.
    """
    tidying = side_by_side(list(_tidy(flow, rules[flow.name])) for flow in update.flows if flow.name in rules)
    moving = [
        [Limit(w.flow, limits.get(w.flow)) if isinstance(w, Limit) and w.mbps is None else w for w in step]
        for step in steps
    ]
    lifting: list[Write | Limit] = [Limit(name, None) for name in limits]
    return [step for step in (*tidying, *moving, lifting) if step]


def _tidy(flow: Flow, rules: Rules) -> Iterator[list[Write]]:
    """Four steps: drop what is off the path, add untagged rules, stop tagging, drop the tagged rules."""
    used = {node: rules[node] for node in walk(rules, (flow.old[0], 0), flow.old[-1]) if node in rules}
    yield [Write(flow.name, switch, None, tag) for switch, tag in rules if (switch, tag) not in used]
    yield [Write(flow.name, switch, to) for (switch, tag), (to, _) in used.items() if tag]
    yield [Write(flow.name, switch, to) for (switch, tag), (to, new_tag) in used.items() if new_tag and not tag]
    yield [Write(flow.name, switch, None, tag) for switch, tag in used if tag]
