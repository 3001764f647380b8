"""Brings a plan that ends with tagged rules back to tag 0, along the same links."""

from collections import Counter

from controller.plan.model import Rules, Steps, Update, Write
from controller.plan.walks import resting_rules
from topo.errors import HitlessError


def untag(update: Update, steps: Steps) -> list[list[Write]]:
    """The steps to append to a plan that ends on the new paths.

    Both sets of rules are needed for a moment, so flows take turns where tables are nearly full, and a table that is
    quite full raises HitlessError.
    """
    waiting = {
        name: rules for name, rules in _final_rules(update, steps).items() if any(tag for _, tag in rules.values())
    }
    used = Counter(switch for flow in update.flows for switch in flow.new[:-1]) if waiting else Counter()
    more = []
    while waiting:
        room = {switch: size - used[switch] for switch, size in update.table_sizes.items()}
        add: list[Write] = []
        turn: list[Write] = []
        delete: list[Write] = []
        for name, rules in list(waiting.items()):
            tagged = [(switch, tag) for switch, tag in rules if tag]
            if full := [switch for switch, _ in tagged if room.get(switch, 1) < 1]:
                if not add:
                    raise HitlessError(f"flow {name} cannot shed its tag: the table of {full[0]} has no spare rule")
                continue
            for switch, tag in tagged:
                if switch in room:
                    room[switch] -= 1
                add.append(Write(name, switch, rules[switch, tag][0]))
                delete.append(Write(name, switch, None, tag))
            turn += [Write(name, switch, to) for (switch, tag), (to, out) in rules.items() if out and not tag]
            del waiting[name]
        more += [add, turn, delete]
    return [step for step in more if step]


def _final_rules(update: Update, steps: Steps) -> dict[str, Rules]:
    """Of the flows that can have a tag at all."""
    writes = [write for step in steps for write in step if isinstance(write, Write)]
    tagged = {write.flow for write in writes if write.set_tag}
    final = {flow.name: resting_rules(flow.old) for flow in update.flows if flow.name in tagged}
    for write in writes:
        if (rules := final.get(write.flow)) is None:
            continue
        if write.target is None:
            rules.pop((write.switch, write.tag), None)
        else:
            rules[write.switch, write.tag] = write.target
    return final
