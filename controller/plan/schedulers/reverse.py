"""Each flow's new path is written backwards from its last switch, one switch a step."""

from itertools import pairwise

from controller.plan.layout import side_by_side
from controller.plan.model import Flow, Steps, Update, Write


def schedule(update: Update) -> Steps:
    return side_by_side(_backwards(flow) for flow in update.flows if flow.old != flow.new)


def _backwards(flow: Flow) -> Steps:
    steps = [[Write(flow.name, switch, onward)] for switch, onward in pairwise(flow.new)][::-1]
    return [*steps, [Write(flow.name, switch, None) for switch in flow.old if switch not in flow.new]]
