"""Brings up switches, links and hosts, with no pipeline and no controller.

Hitless's own tests and benchmarks use this; users have `hitless.Lab`. `Network` has the traffic and the faults,
`controller.cli.trials.controlled` adds a controller, and the `backend` fixture runs a test on each backend:

    async with open_network(wire(load_topology("ring:6")), best_backend()) as net, controlled(net):
        traffic = await net.start_traffic([Stream("h1", "h3", rate=1000)])
        await net.set_link("s2", "s3", up=False)
        [tally] = await traffic.stop()

A host whose address or place is changed announces nothing, like a Linux host with default settings.
"""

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
