"""The simulation finds each of these faults when it is put into the controller, with no scenario written for it."""

import shlex
from dataclasses import replace

import pytest

from controller.core import Controller
from controller.failover import protection
from controller.failover.protection import Protection
from controller.multicast.tree import Tree
from controller.network.model import Wish
from controller.network.state import NetworkState
from controller.setup.carriers import Carrier
from controller.store.etcd import EtcdStore
from controller.update import classes, drains
from controller.update.commands import Commands
from controller.update.intent import Intent, wishing
from controller.update.markers import Markers
from controller.update.survey import Survey
from tests.sim.__main__ import main

CALM = "--without faults --controllers 1 --control-delay 0 --without multicast --without hooks"
CALM += " --without 'earlier build' --without cables --without lossy"
FAN = f"{CALM} --world fan --without narrow"
FAULTS = []


def found_as(complaint, narrowing="", first=0):
    """The search begins at the seed `first`, which saves time where few seeds find the fault."""
    return lambda mutation: FAULTS.append(
        pytest.param(mutation, complaint, shlex.split(narrowing), first, id=mutation.__name__)
    )


@found_as("drained", f"{FAN} --feature outages --feature waypoints --feature drains --without classes", first=104)
def a_drain_overlooks_a_bypass_in_use(patch):
    crossing = NetworkState.crossing

    def by_path_alone(state, place):
        return [key for key in crossing(state, place) if state.drain_on(state.flows[key].path, [place])]

    patch(NetworkState, "crossing", by_path_alone)


@found_as(
    "congestion",
    f"{CALM} --world fan --feature classes --feature narrow --without drains --without outages --without waypoints"
    " --verb move --verb release",
    first=19,
)
def traffic_passes_between_classes_unverified(patch):
    patch(classes.HandOver, "lacking", lambda _: [])
    patch(classes.HandOver, "_on_one_path", lambda _, piece: piece)


@found_as(
    "skipped-waypoint",
    f"{FAN} --feature classes --feature waypoints --feature outages --without drains --verb move --ignore wish",
    first=16,
)
def a_class_forgets_the_waypoints_of_its_pair(patch):
    patch(Commands, "_wish", lambda _, job, flow, path, keep, waypoints: Wish(path, keep, waypoints if keep else ()))


@found_as("astray", f"{FAN} --feature drains --without outages --verb drain --verb undrain --ignore wish")
def each_drain_records_a_home_of_its_own(patch):
    drain = drains.drain

    def drain_badly(state, *arguments):
        intent = drain(state, *arguments)
        homes = {key: Wish(state.flows[key].path) for key in intent.targets}
        return replace(intent, edits=intent.edits + wishing(state, homes))

    patch(drains, "drain", drain_badly)


@found_as("astray", f"{FAN} --feature outages --without drains")
def no_flow_ever_returns(patch):
    patch(Survey, "_home_is_steady", lambda survey, key: False)


@found_as("unprotected", f"{FAN} --feature outages --without drains")
def no_bypass_is_armed(patch):
    patch(protection, "place_bypass", lambda state, paths, link, usable: None)


@found_as("unprotected", f"{FAN} --feature outages --feature waypoints --without drains --ignore lost")
def a_link_monitor_is_retired_under_live_flows(patch):
    patch(Protection, "_flows_on", lambda protection, link: iter(()))


@found_as("lost", CALM)
def first_packets_are_not_relayed(patch):
    patch(Carrier, "relay", lambda carrier, frame, dst: None)


@found_as("loop", "--feature multicast --without faults")
def the_multicast_tree_has_a_loop(patch):
    build, towards = Tree.__init__, Tree.towards

    def build_badly(tree, state, graph):
        build(tree, state, graph)
        for switch in graph:
            tree.ports[switch].update(state.port(switch, other) for other in graph[switch])

    patch(Tree, "__init__", build_badly)
    patch(Tree, "towards", lambda tree, members: tree.ports if towards(tree, members) else {})


@found_as("deposed", "--controllers 2 --fault freeze")
def etcd_does_not_fence_a_deposed_controller(patch):
    patch(EtcdStore, "_fence", {})


@found_as("deposed", "--controllers 2 --fault freeze")
def switches_do_not_fence_a_deposed_controller(patch):
    take = Controller.take
    patch(Controller, "take", lambda controller, name, rank=1: take(controller, name, 10**9 - rank))


@found_as("congestion", "--controllers 1 --world detour --fault crash", first=13)
def recovery_plans_with_rates_of_zero(patch):
    load = Intent.load
    patch(Intent, "load", lambda record: replace(load(record), rates=dict.fromkeys(load(record).targets, 0.0)))


@found_as(
    "mixed-path",
    "--controllers 1 --world ladder --verb apply --verb move --without outages --fault 'failed answer'",
    first=37,
)
def rollback_drops_per_packet(patch):
    rollback = Intent.rollback
    patch(Intent, "rollback", lambda it: rollback(replace(it, options=replace(it.options, per_packet=False))))


@found_as("reordered", CALM)
def a_hold_opens_early(patch):
    turn = Markers.turn

    async def turn_badly(markers, flush, pace):
        await markers.open(flush)
        return await turn(markers, flush, pace)

    patch(Markers, "turn", turn_badly)


@pytest.mark.parametrize(("mutation", "complaint", "narrowing", "first"), FAULTS)
def test_the_fault_is_found(mutation, complaint, narrowing, first, monkeypatch, capsys):
    """Which seed finds it changes with the controller, so this looks for one, and sees that it passes unpatched."""
    mutation(monkeypatch.setattr)
    for seed in range(first, first + 150):
        arguments = ["--seeds", str(seed), *narrowing]
        if main(arguments) and f"seed {seed}: {complaint}: " in (said := capsys.readouterr().out):
            break
    else:
        pytest.fail("no seed finds it")
    assert f"replay: python -m tests.sim --seeds {seed} " in said
    monkeypatch.undo()
    assert main(arguments) == 0
