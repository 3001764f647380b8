"""Runs inside the controller. What it prints goes to the controller's log."""

from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

import hitless


class MyApp(hitless.App):
    def on_flow(self, flow):
        print(f"{flow['src']} to {flow['dst']} is {flow['state']}: {' '.join(flow['path'])}")

    def on_packet(self, switch, port, frame):
        print(f"{switch} sent up a packet from {Ether(frame)[IP].src}")
