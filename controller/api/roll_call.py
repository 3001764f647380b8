"""Finds the hosts that have been cut off. BMv2 has no port status, so quiet hosts are asked while a map is open."""

import heapq

from controller import clock, timing
from controller.core import Controller
from controller.network.frames import ip_number
from controller.network.model import Port

MOST_ASKED = 50  # at one look
UNANSWERED = 2  # questions, before a host counts as silent


class RollCall:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        hosts = controller.state.inventory.hosts
        self._listed = {ip_number(host.ip): (host.switch, host.port) for host in hosts if host.switch and host.port}
        self._asked: dict[int, tuple[int, float]] = {}  # by address: how often since it was last heard, and when last

    def silent(self) -> dict[int, Port]:
        """Asks those whose turn it is. A listed host stays silent when the controller has long forgotten it."""
        state, now = self._controller.state, clock.now()
        quiet = {ip: at for ip, at in self._listed.items() if ip not in state.hosts and not state.hosts_at.get(at)}
        quiet |= {
            ip: host.place
            for ip, host in state.hosts.items()
            if now - state.seen[ip] > timing.ROLL_CALL and host.addressed and state.can_send(host)
        }
        quiet = {ip: at for ip, at in quiet.items() if state.switches[at[0]].state == "up"}
        asked = self._asked = {
            ip: each for ip, each in self._asked.items() if ip in quiet and state.seen.get(ip, 0.0) < each[1]
        }
        overdue = now - timing.AGE - state.round_trip()
        due = [ip for ip in quiet if ip not in asked or asked[ip][1] < overdue]
        for ip in heapq.nsmallest(MOST_ASKED, due, key=lambda ip: asked.get(ip, (0, 0.0))[1]):
            self._controller.hosts.ask(ip, quiet[ip])
            asked[ip] = asked.get(ip, (0, 0.0))[0] + 1, now
        return {ip: quiet[ip] for ip, (times, _) in asked.items() if times > UNANSWERED}
