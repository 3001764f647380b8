"""The figures by which a routing is judged, as JSON values."""

from dataclasses import replace
from math import inf
from typing import Any

from controller.te.control import ControlPlane
from controller.te.methods import auto
from controller.te.optimize import Outcome
from controller.te.problem import Settings
from controller.te.relaxation import lower_bound
from controller.te.routing import ROUNDING, Routing


def report(outcome: Outcome) -> dict[str, Any]:
    after, problem = outcome.after, outcome.after.problem
    bound = lower_bound(after)
    figures = {
        "method": outcome.method,
        "flows": len(outcome.result.update.flows),
        "moved": after.moved,
        "expected_seconds": after.expected_seconds(),
        "deadline_seconds": problem.deadline if problem.deadline < inf else None,
        "cpu_seconds": round(outcome.cpu_seconds, 3),
        "before": _figures(outcome.before),
        "after": _figures(after),
        "lower_bound": bound,
        "gap": after.peak() / bound - 1 if bound > 0 else 0.0,
        "fits": after.peak() <= 1 + ROUNDING,
    }
    if control := problem.control:
        names = problem.network.names
        figures["domains"] = {
            domain: {
                "controller": names[control.seats[index]],
                "switches": [name for name, own in zip(names, control.domain_of, strict=True) if own == index],
            }
            for index, domain in enumerate(control.domains)
        }
        figures["single_controller"] = _figures(under_one_controller(after))
    return figures


def under_one_controller(routing: Routing) -> Routing:
    """What `auto` makes of the same traffic, within the same limits, if one controller has the whole network."""
    problem = routing.problem
    assert problem.control
    control = ControlPlane(problem.network, dict.fromkeys(problem.network.names, "all"), problem.control.model)
    return auto.choose(replace(problem, control=control), Settings())


def link_utilisation(routing: Routing) -> dict[tuple[str, str], float]:
    return {routing.problem.network.arc_name(arc): share for arc, share in enumerate(routing.utilisation().tolist())}


def _figures(routing: Routing) -> dict[str, Any]:
    utilisation, bottleneck = routing.utilisation(), routing.bottleneck()
    figures: dict[str, Any] = {
        "peak": routing.peak(),
        "mean": float(utilisation.mean()),
        "spread": float(utilisation.std(ddof=1)),  # the root of equation 35
        "bottleneck": bottleneck and list(bottleneck),
    }
    if control := routing.problem.control:
        figures["phi"] = routing.cost()
        figures["controller_mbps"] = _rounded(dict(zip(control.domains, routing.controller_load(), strict=True)))
        figures["control_mbps"] = _rounded(control.traffic(routing.paths))
    return figures


def _rounded(rates: dict[str, float]) -> dict[str, float]:
    return {name: round(float(mbps), 9) for name, mbps in rates.items()}
