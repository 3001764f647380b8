"""The metrics that are read off the controller's state when Prometheus asks."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.core import Controller


class Gauges(Collector):
    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def collect(self) -> Iterator[Metric]:
        state, stats = self._controller.state, self._controller.stats
        yield GaugeMetricFamily("hitless_hosts", "Known hosts", len(state.hosts))
        yield GaugeMetricFamily("hitless_flows", "Installed flows", len(state.flows))

        switches = GaugeMetricFamily("hitless_switches", "Switches by state", labels=["state"])
        states = Counter(switch.state for switch in state.switches.values())
        for label in ("up", "connecting", "down"):
            switches.add_metric([label], states[label])
        yield switches

        up = GaugeMetricFamily("hitless_link_up", "1 while a link works", labels=["a", "b"])
        mbps = GaugeMetricFamily("hitless_link_mbps", "What flows offer to a link", labels=["from", "to"])
        used = stats.link_mbps()
        for a, neighbours in state.neighbours.items():
            for b in neighbours:  # several cables between them count together
                mbps.add_metric([a, b], sum(used.get(state.hop(link, a), 0.0) for link in state.cables(a, b)))
                if a < b:
                    up.add_metric([a, b], any(map(state.works, state.cables(a, b))))
        ends = ["a", "a_port", "b", "b_port"]
        loss = GaugeMetricFamily("hitless_link_loss_ratio", "The share of its probes that a link has lost", labels=ends)
        for link in state.all_links():
            loss.add_metric([str(getattr(link, name)) for name in ends], link.loss / 100)
        yield from (up, mbps, loss)

        drops = CounterMetricFamily("hitless_switch_drops", "Frames that a switch dropped", labels=["switch", "reason"])
        for switch, counts in stats.drops.items():
            for reason, count in counts.items():
                drops.add_metric([switch, reason], count)
        yield drops
