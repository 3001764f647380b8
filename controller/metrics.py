"""What the controller counts and times, in Prometheus's terms."""

import collections

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.setup_seconds = self._timer("setup", "The time from a flow's first packet until its path is installed")
        self.write_seconds = self._timer("write", "The time of one batch of writes to one switch")
        self.update_seconds = self._timer("update", "The time of one update, from planning to its last write")
        self.packet_ins = self._counter("packet_ins", "Frames that switches sent to the controller")
        self.relayed = self._counter(
            "packets_relayed", "First packets of flows that the controller carried to their hosts"
        )
        self.discarded = self._counter("packets_discarded", "Frames that the controller did not pass on", "reason")
        self.packet_outs_dropped = self._counter("packet_outs_dropped", "Frames that never left for a switch", "reason")
        self.stream_errors = self._counter("stream_errors", "Errors that switches reported on their P4Runtime streams")
        self.discarded_from: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
        self.updates = self._counter("updates", "Finished updates", "kind", "result")
        self.held = self._counter("packets_held", "Packets that waited in a delay queue")
        self.failovers = self._counter("failovers", "Times that a link's traffic took its bypass", "a", "b")
        self.repaired = self._counter(
            "entries_repaired", "Entries that were found wrong in a switch, and written again"
        )
        self.peer_requests = self._counter("peer_requests", "Requests from other controllers")

    def discard(self, switch: str, reason: str) -> None:
        """Counts a frame that came from this switch, and that the controller does not pass on."""
        self.discarded.labels(reason).inc()
        self.discarded_from[switch][reason] += 1

    def _timer(self, name: str, text: str) -> Histogram:
        return Histogram(f"hitless_{name}_seconds", text, buckets=_SECONDS, registry=self.registry)

    def _counter(self, name: str, text: str, *labels: str) -> Counter:
        by = f", by {' and '.join(f'`{label}`' for label in labels)}" if labels else ""
        return Counter(f"hitless_{name}", text + by, labels, registry=self.registry)
