"""Mahajan and Wattenhofer, 2013, which CSCU calls the optimum: each round takes every switch that closes no loop."""

from controller.plan.layout import side_by_side
from controller.plan.model import Steps, Update
from controller.plan.schedulers import cscu


def schedule(update: Update) -> Steps:
    return side_by_side(cscu.schedule_flow(flow, always_detect=True) for flow in update.flows)
