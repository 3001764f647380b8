"""Counts the flows that need each entry about a host, since one such entry serves all of them at a switch."""

from collections import defaultdict

from controller.network.model import Flow, Host
from controller.p4rt.switch import Key


class SharedEntries:
    def __init__(self, labels: bool) -> None:
        self._labels = labels
        # By switch and key: the flows, by the host as each knows it. Just after a host has changed, they differ.
        self.at: dict[str, dict[Key, dict[Host, int]]] = defaultdict(dict)

    def of(self, flow: Flow) -> list[tuple[str, Key, Host]]:
        """The entries that this flow needs: where, which, and about whom."""
        src, dst = flow.src, flow.dst
        entries: list[tuple[str, Key, Host]] = [(dst.switch, ("deliveries", (dst.ip,)), dst)]
        if self._labels:
            entries += [
                (dst.switch, ("origins", flow.key[:1]), src),
                (src.switch, ("src_macs", (src.mac,)), src),
                (src.switch, ("dst_macs", (dst.mac,)), dst),
            ]
        return entries

    def count(self, flow: Flow, change: int) -> None:
        for switch, key, host in self.of(flow):
            entries = self.at[switch]
            hosts = entries.setdefault(key, {})
            hosts[host] = hosts.get(host, 0) + change
            if not hosts[host]:
                del hosts[host]
                if not hosts:
                    del entries[key]

    def delivers_to(self, host: Host) -> bool:
        return ("deliveries", (host.ip,)) in self.at[host.switch]
