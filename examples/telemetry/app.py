"""Numbers the switches, and prints the path that a flow's packets report whenever it changes.

A path goes unreported if no packet takes it, or if the flow is back on it while the switch still keeps its digest back.
"""

from ipaddress import IPv4Address

import hitless


class Telemetry(hitless.App):
    def on_start(self):
        self.names = {number: switch["name"] for number, switch in enumerate(self.switches(), 1)}
        self.last_seen = {}
        for number, name in self.names.items():
            entry = {"table": "this_switch", "default_action": True, "action_name": "sign"}
            self.table_add(name, entry | {"action_params": {"number": number}})

    def on_host(self, host):
        if host["ip"] and host["state"] == "up":
            entry = {"table": "own_hosts", "match": {"dst": host["ip"]}, "action_name": "report"}
            self.table_add(host["switch"], entry)

    def on_digest(self, switch, name, data):
        flow = f"{IPv4Address(data['src'])} > {IPv4Address(data['dst'])}"
        path = " ".join(self.names[number] for number in data["path"].to_bytes(7) if number)
        if self.last_seen.get(flow) != path:
            self.last_seen[flow] = path
            print(f"{flow} came by {path}")
