"""What a trace knows under Hitless's program: the hosts and links that were found, and what this controller would do
with a packet-in. `trip` mirrors dispatch.py and setup/, but changes nothing; tests/trace holds the two together."""

import contextlib
import functools
from pathlib import PurePath

from controller.core import Controller
from controller.network import cables, frames, rules
from controller.network.frames import Arp, Data, Outcome
from controller.network.model import Flow, Host, Port
from controller.p4rt import copies
from controller.p4rt.compiler import shipped
from controller.p4rt.session import ENTER, SEND
from controller.settings import MODES
from controller.trace.packets import Station
from controller.trace.surroundings import Surroundings, Trip
from topo.errors import InputError
from topo.inventory import CPU_PORT
from topo.softswitch.copy import Copy
from topo.softswitch.steps import Cause, Pass, Step

SIGNAL = frames.heartbeat(0)[6:14]  # the source MAC and the EtherType of all Hitless's own frames
DECISIVE = ("turned", "forks")  # the only registers of ours that choose a packet's way
NOT_FOLLOWED = "; the trace ends there"


@functools.cache
def _own_files() -> set[str]:
    return {file.name for file in shipped("p4src").rglob("*.p4")}


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _argument(steps: list[Step], action: str, name: str) -> int:
    return next((step.arguments.get(name, 0) for step in reversed(steps) if step.action == action), 0)


class Fabric(Surroundings):
    unknown_mac = frames.FABRIC_MAC  # the controller answers ARP for any address

    def __init__(self, controller: Controller) -> None:
        self._controller, self._state, self._pipeline = controller, controller.state, controller.pipeline
        super().__init__(self._state.inventory, controller.tables.connect)

    # Hosts and links

    def station(self, name: str) -> Station:
        with contextlib.suppress(InputError):
            station = self._station(self._state.find_host(name))
            if ":" in name and len(name.split(":")) != 6:
                return station._replace(ip=None, ipv6=name)
            return station._replace(ip=name) if name.replace(".", "").isdigit() else station
        return super().station(name)

    def _station(self, host: Host) -> Station:
        listed = next((each.ipv6 for each in self.inventory.hosts if each.ip == frames.ip_text(host.ip)), None)
        ip = frames.ip_text(host.ip) if host.addressed else None
        return Station(self._state.label(host.ip), ip, host.mac, host.place, listed)

    def needs_arp(self, src: Station, dst: Station) -> bool:
        return False

    def stations_at(self, at: Port) -> list[Station]:
        hosts = (self._state.hosts[ip] for ip in sorted(self._state.hosts_at.get(at, ())))
        return [self._station(host) for host in hosts if self._state.can_send(host)] or super().stations_at(at)

    def link_at(self, at: Port) -> tuple[Port, float] | None:
        if link := self._state.links.get(at):
            works = link.up and not self._state.has_detour(link)
            return link.ends[link.ends[0] == at], 100 * self._state.loss(link) if works else 100
        listed = super().link_at(at)
        return listed and (listed[0], 100)  # no probe has crossed it

    # The program

    def is_own(self, step: Step) -> bool:
        if step.kind == "table":
            return step.name in self._pipeline.own_names
        if step.kind in ("parser", "checksum"):
            return not (step.failed and self._pipeline.hooks and "state FabricParser" not in step.text)
        if step.file is None:
            return step.table is None or self.is_own(step.table)
        file = PurePath(step.file)
        return file.name in _own_files() and (file.parts[0] == "p4src" or not self._pipeline.hooks)

    def is_incidental(self, done: Pass) -> bool:
        """At times a link monitor clones a frame into a hello, or into a report with a packet-in's header before it."""
        return done.frame is not None and SIGNAL in done.frame[6:16] and done.cloned

    def assumed(self, step: Step, earlier: list[Step]) -> int | None:
        name = _last(step.name)
        if not self.is_own(step) or name in DECISIVE:
            return None
        open_hold = {"owner": _argument(earlier, "hold", "secret"), "fabric_outcome": Outcome.RELEASED}
        return open_hold.get(name, 0)

    def guessed(self, switch: str, step: Step, earlier: list[Step]) -> tuple[int, str | None] | None:
        if not self.is_own(step):
            return None
        unread = f"At {switch}, the answer rests on the register {step.name}, which could not be read; the trace takes"
        if _last(step.name) == "forks":
            return 0, f"{unread} the flow, which is being moved, to be on its old path."
        link = self._state.links.get((switch, step.cell or 0))
        if link and self._state.has_detour(link):
            return _argument(earlier, "guard", "epoch"), f"{unread} the bypass, as the link {link} has failed over."
        return 0, None  # a switch reports at once that it has taken a bypass

    def matters(self, step: Step, cause: Cause) -> bool:
        is_limit = (cause.kind, _last(cause.name)) == ("meter", "flow_meter")
        return not self.is_own(step) or is_limit or cause.kind == "value_set"  # the parser's step has the user's states

    def remark(self, step: Step) -> str | None:
        if step.kind == "table" and self.is_own(step) and step.action == "hold":
            return "The flow is being moved, so the packet may wait in a hold; the trace takes that to be open."
        return None

    # The controller

    def trip(self, switch: str, copy: Copy, frame: bytes) -> Trip:
        state = self._state
        (port, *to_app), frame = copies.packet_in(copy, frame)
        at, message = (switch, port), frames.parse(frame)
        if any(to_app):
            return Trip("gives it to your app, if one runs")
        if port == CPU_PORT:
            return Trip("passes it to the ports at which no host is known yet", routine=True)
        if message is None:
            return _discards("it is cut off inside a header", "malformed")
        if port in state.link_ports[switch]:
            return Trip(f"finds that {switch} lacks the flow's rule, and writes that again{NOT_FOLLOWED}")
        if isinstance(message, Arp):
            return self._arp(message, frame, at)
        if not isinstance(message, Data) or message.multicast:
            return Trip(f"passes it to the hosts that it is for{NOT_FOLLOWED}")
        if frames.label_of(frame, state.labels) and not state.station(message.dst_mac):
            return _discards("it looks like a frame between switches", "tagged")
        return self._first_packet(message, frame, at)

    def _arp(self, arp: Arp, frame: bytes, at: Port) -> Trip:
        state, target = self._state, self._state.hosts.get(arp.target)
        if arp.dst_mac == frames.FABRIC_MAC:
            return Trip("learns an address from it", routine=not arp.request)
        sender = state.hosts.get(arp.sender)
        asks = arp.request and arp.dst_mac == frames.BROADCAST_MAC and not arp.announces
        if asks and target and target.place != at and sender and sender.mac == arp.sender_mac:
            return Trip(f"passes it to {state.label(target.ip)}", sends=(target.switch, SEND, target.port, frame))
        return Trip(f"looks for the host that it is for{NOT_FOLLOWED}")

    def _first_packet(self, data: Data, received: bytes, at: Port) -> Trip:
        state, frame = self._state, received
        src = state.station(data.src_mac) if state.labels else state.hosts.get(data.src)
        by_mac = state.station(data.dst_mac) if state.labels else None
        dst = by_mac or state.hosts.get(data.dst)
        if src is None or src.place != at:
            return Trip(f"does not know its sender at this port, and checks that first{NOT_FOLLOWED}")
        if dst is None:
            if any(host.gateway == frames.ip_text(data.dst) for host in self.inventory.hosts):
                return Trip("stands in for that gateway, and answers only its pings")
            address = frames.ip_text(data.dst) if data.dst else frames.mac_text(data.dst_mac)
            return Trip(f"knows no host with the address {address}, and asks at every port{NOT_FOLLOWED}")
        if src == dst or (by_mac and dst.place == at):
            return _discards("it is for a host on the port that it came from", "same_port")
        if not by_mac and data.dst_mac != frames.BROADCAST_MAC:
            frame = frames.readdress(frame, dst.mac)

        ends, relayed = f"{state.label(src.ip)} to {state.label(dst.ip)}", (dst.switch, SEND, dst.port, frame)
        if (src.ip, dst.ip) in state.flows and not state.hooks:
            return Trip(f"relays it, because {at[0]} does not have the flow's entries yet", sends=relayed)
        if not (flows := self._new_flows(src, dst)):
            return _discards(f"no path leads from {ends}", "no_path")
        trip = Trip(f"sets up the flow from {ends} along {', '.join(cables.switches_of(flows[0].path))}")
        if self._controller.installer.policy:
            trip.notes.append("Your app may refuse this new flow, or choose another path; the trace does not ask it.")
        if not state.hooks and MODES[self._controller.settings.setup][1] == "relay":
            trip.text, trip.sends = f"relays this first packet, and {trip.text}", relayed
            return trip
        for flow in flows:
            wanted = rules.of_flow(state, state, flow, state.forks)
            trip.entries |= {place: want for place, want in wanted.items() if type(want) is tuple}
        if state.hooks:
            trip.entries |= {} if by_mac else {(at[0], ("dst_macs", (data.dst_mac,))): ("to_gateway", ())}
            trip.sends = at[0], ENTER, at[1], received
        elif len(path := flows[0].path) > 1:
            trip.sends = at[0], SEND, state.port(*path[:2]) or 0, frames.labelled(frame, flows[0].key, state.labels)
        else:
            trip.sends = relayed
        return trip

    def _new_flows(self, src: Host, dst: Host) -> list[Flow]:
        """The flow from `src` to `dst`, and the one back if that is missing too."""
        state, controller = self._state, self._controller
        if known := state.flows.get((src.ip, dst.ip)):
            return [known]
        reverse = state.flows.get((dst.ip, src.ip))
        path = controller.paths.for_new_flow(src.switch, dst.switch, reverse.path if reverse else None)
        if path is None or (flow := controller.installer.routed(Flow.along(src, dst, path))) is None:
            return []
        back = None if reverse else controller.installer.routed(Flow.along(dst, src, path[::-1]))
        return [flow, back] if back else [flow]


def _discards(why: str, reason: str) -> Trip:
    return Trip(f"discards it because {why}, and `show switches` counts it as {reason}", "dropped")
