"""Two-phase commit (Reitblatt and others, 2012): lay every new path under a tag, turn the first switches, clean up."""

from controller.plan.layout import in_sequence
from controller.plan.model import Steps, Update
from controller.plan.moves import Resources, Schedule


def schedule(update: Update) -> Steps:
    return in_sequence(Schedule([Resources(update).whole_flows()]))
