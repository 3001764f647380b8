"""Prints how many packets each pair of hosts has sent, by a switch's sketch, and resets that for the next round."""

import zlib
from ipaddress import IPv4Address

import hitless

WIDTH, FACTORS = 251, (1, 40503, 69069)  # as in sketch.p4


def estimate(cells, src, dst):
    def cell(row, factor):
        data = b"".join((int(IPv4Address(address)) * factor % 2**32).to_bytes(4) for address in (src, dst))
        return cells[row * WIDTH + zlib.crc32(data) % WIDTH]

    return min(cell(row, factor) for row, factor in enumerate(FACTORS))


class Sketches(hitless.App):
    def on_packet(self, switch, port, frame):
        cells = self.register_show(switch, "cells")
        self.register_reset(switch, "cells")
        hosts = [host for host in self.hosts() if host["ip"]]
        for src in (host["ip"] for host in hosts if host["switch"] == switch):
            for dst in (host["ip"] for host in hosts):
                if packets := estimate(cells, src, dst):
                    print(f"{src} > {dst} sent about {packets} packets")
