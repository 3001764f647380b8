"""Puts path setup together for one mode."""

from controller.metrics import Metrics
from controller.network.cluster import Cluster
from controller.network.state import NetworkState
from controller.settings import MODES
from controller.setup.arp import HopByHopArp, ProxyArp, ZeroHopArp
from controller.setup.carriers import Carrier, HopByHop, Relay, RulesFirst
from controller.setup.first_packets import FirstPackets
from controller.setup.flooder import Flooder
from controller.setup.gateways import Gateways
from controller.setup.install import Installer
from controller.setup.neighbours import NeighbourDiscovery
from controller.setup.paths import Paths
from controller.setup.reentry import Reentry
from controller.tasks import Tasks

ARP = {"proxy": ProxyArp, "zero-hop": ZeroHopArp, "hop-by-hop": HopByHopArp}
CARRIERS: dict[str, type[Carrier]] = {"relay": Relay, "rules-first": RulesFirst, "hop-by-hop": HopByHop}


class Setup:
    def __init__(
        self,
        mode: str,
        state: NetworkState,
        paths: Paths,
        flooder: Flooder,
        installer: Installer,
        metrics: Metrics,
        tasks: Tasks,
        cluster: Cluster,
    ) -> None:
        gateways = Gateways(state, flooder, tasks)

        def build(mode: str) -> tuple[ZeroHopArp, FirstPackets]:
            arp, way = MODES[mode]
            carrier = (Reentry if state.hooks else CARRIERS[way])(state, paths, installer, metrics, cluster)
            return (
                ARP[arp](state, paths, flooder, gateways, tasks, cluster),
                FirstPackets(state, carrier, flooder, gateways, metrics, tasks),
            )

        self._build = build
        self.neighbours = NeighbourDiscovery(state, flooder, tasks)
        self.arp, self.first_packets = build(mode)
        state.on_host.append(lambda host: self.first_packets.on_host(host))

    def restart(self, mode: str) -> None:
        """Starts afresh in another mode, to compare modes on one network. No flow may be in the middle of its setup."""
        self.arp, self.first_packets = self._build(mode)
