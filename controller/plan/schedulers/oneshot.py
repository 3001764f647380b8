"""Every write at once, as a naive controller does it."""

from itertools import pairwise

from controller.plan.model import Steps, Update, Write


def schedule(update: Update) -> Steps:
    step = []
    for flow in update.flows:
        old, new = dict(pairwise(flow.old)), dict(pairwise(flow.new))
        step += [Write(flow.name, at, new.get(at)) for at in new | old if new.get(at) != old.get(at)]
    return [step]
