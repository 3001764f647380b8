"""The fixed part of v1model: the queues around the program's ingress and egress, and the copies that it asks for."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from typing import Protocol

from topo.p4runtime import EGRESS_QUEUE
from topo.softswitch.packet import (
    CLONE,
    COUNTED_LENGTH,
    DIGEST,
    DROP_PORT,
    LENGTH,
    NO_REQUESTS,
    PAYLOAD,
    PORT,
    RECIRCULATE,
    REQUESTS,
    RESUBMIT,
    ROOM,
    TRUNCATE,
    Abort,
    Packet,
)
from topo.softswitch.program import State
from topo.softswitch.queues import Queues, SlowPort

log = logging.getLogger(__name__)

INPUT_QUEUE = 1024
INTERFACE_BUFFER = 1024  # stands for the kernel's buffer, in which frames wait while BMv2's input queue is full
MAX_GROWTH = 512
PASSES_PER_TURN = 64  # then the event loop's other work gets a turn, however long a packet circles

# The values of standard_metadata.instance_type
NORMAL, INGRESS_CLONE, EGRESS_CLONE, RECIRCULATED, REPLICATED, RESUBMITTED = 0, 1, 2, 4, 5, 6


class Outlets(Protocol):
    """Where a datapath's results go."""

    def emit(self, port: int, frame: bytes) -> None: ...
    def learn(self, digest: str, sample: tuple[int, ...]) -> None: ...
    def abort(self, reason: str) -> None: ...


class Datapath:
    """Runs one program on one switch."""

    def __init__(self, name: str, state: State, outlets: Outlets, started: float, queues: Queues | None = None) -> None:
        self._queues = queues or Queues(1, dict)
        self._name = name
        self._state = state
        self._program = state.program
        self._slots = state.program.standard
        self._outlets = outlets
        self._started = started
        self._time = asyncio.get_running_loop().time
        self._call_soon: Callable[[Callable[[], None]], object] = asyncio.get_running_loop().call_soon
        self._arrived: deque[tuple[int, bytes, int]] = deque()
        self._returned: deque[tuple[Packet, bytes]] = deque()  # resubmitted and recirculated
        self._leaving: deque[tuple[int, Packet]] = deque()
        self._depths: dict[tuple[int, int], int] = {}  # by port and priority
        self._slow_ports: dict[int, SlowPort] = {}
        self._scheduled = False
        self._warned = False
        self._halted = False

    @property
    def input_full(self) -> bool:
        return len(self._arrived) >= INPUT_QUEUE

    def receive(self, port: int, frame: bytes) -> None:
        if len(self._arrived) < INPUT_QUEUE + INTERFACE_BUFFER:
            self._arrived.append((port, frame, self._now()))
            self._schedule()
        elif not (self._warned or self._halted):
            self._warned = True
            log.warning("%s drops frames: they arrive faster than it forwards them", self._name)

    def halt(self) -> None:
        self._halted = True

    def resume(self) -> None:
        self._halted = False
        self._schedule()

    def _now(self) -> int:
        return int((self._time() - self._started) * 1e6)

    def _schedule(self) -> None:
        if not (self._scheduled or self._halted):
            self._scheduled = True
            self._call_soon(self._take_turn)

    def _take_turn(self) -> None:
        try:
            self._forward()
        except (Abort, ZeroDivisionError) as error:
            self._halted = True
            self._outlets.abort(str(error))
        finally:
            self._scheduled = False
            if self._arrived or self._returned or self._leaving:
                self._schedule()

    def _forward(self) -> None:
        """Alternates between ingress and egress, which are threads in BMv2.

        Returned packets go first. As there, a new arrival gets in while a recirculating packet is in egress.
        """
        arrived, returned, leaving = self._arrived, self._returned, self._leaving
        passes = 0
        while (arrived or returned or leaving) and passes < PASSES_PER_TURN and not self._halted:
            passes += 1 + len(returned)
            for _ in range(len(returned)):
                self._ingress(*returned.popleft())
            if arrived and not returned:
                self._admit(*arrived.popleft())
            passes += len(leaving)
            for _ in range(len(leaving)):
                self._egress(*leaving.popleft())

    def _admit(self, port: int, frame: bytes, timestamp: int) -> None:
        slots = self._slots
        packet = self._program.blank.copy()
        packet[PORT] = packet[slots.ingress_port] = port & 0x1FF
        packet[LENGTH] = packet[COUNTED_LENGTH] = packet[slots.packet_length] = len(frame)
        packet[ROOM] = len(frame) + MAX_GROWTH
        packet[slots.ingress_global_timestamp] = timestamp
        self._ingress(packet, frame)

    def _ingress(self, packet: Packet, frame: bytes) -> None:
        program, slots, state = self._program, self._slots, self._state
        consumed, packet[slots.parser_error] = program.parse(packet, state, frame)
        packet[PAYLOAD] = frame[consumed:]
        packet[slots.checksum_error] = int(program.checksum_fails(packet))
        program.ingress(packet, state)

        if packet[CLONE]:
            self._clone_ingress(packet, frame)
        if packet[DIGEST]:
            name, sample = program.learn_lists[packet[DIGEST]]
            self._outlets.learn(name, sample(packet))
        if packet[RESUBMIT]:
            self._return(packet, frame, packet[RESUBMIT], RESUBMITTED)
        elif packet[slots.mcast_grp]:
            packet[slots.instance_type] = REPLICATED
            self._replicate(packet, state.groups.get(packet[slots.mcast_grp], []))
        elif packet[slots.egress_spec] != DROP_PORT:
            packet[slots.instance_type] = NORMAL
            self._enqueue(packet[slots.egress_spec], packet)

    def _egress(self, port: int, packet: Packet) -> None:
        program, slots, state = self._program, self._slots, self._state
        queue = port, packet[slots.priority]
        packet[slots.deq_qdepth] = self._depths[queue] = self._depths[queue] - 1
        packet[slots.egress_global_timestamp] = now = self._now()
        packet[slots.deq_timedelta] = now - packet[slots.enq_timestamp] & 0xFFFFFFFF
        packet[slots.egress_port] = port
        packet[slots.egress_spec] = 0
        packet[slots.packet_length] = packet[LENGTH] & 0xFFFFFFFF
        program.egress(packet, state)

        if packet[CLONE]:
            session, field_list = packet[CLONE]
            clone = packet.copy()
            self._preserve(packet, clone, field_list, EGRESS_CLONE)
            self._replicate(clone, state.clone_sessions.get(session, []))
        if packet[slots.egress_spec] == DROP_PORT:
            return
        frame = program.deparse(packet, state)
        if len(frame) > packet[ROOM]:
            arrived = packet[ROOM] - MAX_GROWTH
            raise Abort(f"a packet grew from {arrived} to {len(frame)} bytes, and may grow by only {MAX_GROWTH}")
        if packet[RECIRCULATE]:
            packet[COUNTED_LENGTH] = len(frame)
            self._return(packet, frame, packet[RECIRCULATE], RECIRCULATED)
        else:
            self._outlets.emit(port, frame[: packet[TRUNCATE][0]] if packet[TRUNCATE] else frame)

    def _clone_ingress(self, packet: Packet, frame: bytes) -> None:
        """The clone is the frame as it arrived, parsed again."""
        session, field_list = packet[CLONE]
        packet[CLONE] = 0
        if replicas := self._state.clone_sessions.get(session):
            clone = self._unparsed(packet, frame)
            clone[self._slots.ingress_port] = packet[PORT]
            consumed, _ = self._program.parse(clone, self._state, frame)
            clone[PAYLOAD] = frame[consumed:]
            self._preserve(packet, clone, field_list, INGRESS_CLONE)
            self._replicate(clone, replicas)

    def _return(self, packet: Packet, frame: bytes, field_list: int, instance_type: int) -> None:
        if len(self._returned) < INPUT_QUEUE:
            again = self._unparsed(packet, frame)
            self._preserve(packet, again, field_list, instance_type)
            again[self._slots.packet_length] = len(frame)
            self._returned.append((again, frame))

    def _unparsed(self, packet: Packet, frame: bytes) -> Packet:
        fresh = self._program.blank.copy()
        fresh[PORT:LENGTH] = packet[PORT:LENGTH]  # PORT, ROOM and COUNTED_LENGTH
        fresh[LENGTH] = len(frame)
        return fresh

    def _preserve(self, original: Packet, copy: Packet, field_list: int, instance_type: int) -> None:
        program = self._program
        copy[program.metadata] = program.blank[program.metadata]
        program.field_lists[field_list](original, copy)
        copy[self._slots.instance_type] = instance_type

    def _replicate(self, packet: Packet, replicas: list[tuple[int, int]]) -> None:
        packet[REQUESTS] = NO_REQUESTS
        for instance, port in replicas:
            packet[self._slots.egress_rid] = instance
            self._enqueue(port, packet.copy())

    def _enqueue(self, port: int, packet: Packet) -> None:
        slots, queues = self._slots, self._queues
        queue = port, (priority := packet[slots.priority])
        depth = self._depths.get(queue, 0)
        room = queues.depths.of(port, priority, EGRESS_QUEUE) if queues.depths else EGRESS_QUEUE
        if depth >= room or priority >= queues.priorities:
            return
        self._depths[queue] = depth + 1
        packet[slots.enq_qdepth] = depth
        packet[slots.enq_timestamp] = self._now() & 0xFFFFFFFF
        if port in self._slow_ports:
            self._slow_ports[port].add(priority, packet)
        elif (queues.rates and queues.rates.of(port, priority, 0)) or port in queues.line_rates():
            self._slow_ports[port] = SlowPort(port, queues, self._release)
            self._slow_ports[port].add(priority, packet)
        else:
            self._leaving.append((port, packet))

    def _release(self, port: int, packet: Packet) -> None:
        self._leaving.append((port, packet))
        self._schedule()
