"""Brings up switches, links and hosts, with no pipeline and no controller."""

from topo.lab.backends import BACKENDS, Backend, best_backend, why_unavailable
from topo.lab.network import Network, Traffic, open_network
from topo.lab.traffic import Stream, Tally

__all__ = [
    "BACKENDS",
    "Backend",
    "Network",
    "Stream",
    "Tally",
    "Traffic",
    "best_backend",
    "open_network",
    "why_unavailable",
]
