"""A translated program, which switches share, and the state that each switch keeps for it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from topo.softswitch.meters import Counter, Meter
from topo.softswitch.packet import Packet
from topo.softswitch.steps import Pass, log_pass
from topo.softswitch.tables import Table, TableSpec


class Array(NamedTuple):
    """An indirect counter, an indirect meter or a register: its place in `State`, and its number of cells."""

    place: int
    size: int


class StandardSlots(NamedTuple):
    """Where a packet keeps the fields of standard_metadata that the switch itself reads or writes."""

    ingress_port: int
    egress_spec: int
    egress_port: int
    instance_type: int
    packet_length: int
    enq_timestamp: int
    enq_qdepth: int
    deq_timedelta: int
    deq_qdepth: int
    ingress_global_timestamp: int
    egress_global_timestamp: int
    mcast_grp: int
    egress_rid: int
    checksum_error: int
    parser_error: int
    priority: int


@dataclass(frozen=True)
class Program:
    blank: Packet  # all zeros and no valid header; copy before use
    metadata: slice  # the slots that a clone, resubmit or recirculation loses
    standard: StandardSlots
    parse: Callable[[Packet, "State", bytes], tuple[int, int]]  # returns bytes consumed and the parser error
    checksum_fails: Callable[[Packet], bool]
    ingress: Callable[[Packet, "State"], None]
    egress: Callable[[Packet, "State"], None]
    deparse: Callable[[Packet, "State"], bytes]
    field_lists: dict[int, Callable[[Packet, Packet], None]]  # copy the preserved fields from one packet to another
    learn_lists: dict[int, tuple[str, Callable[[Packet], tuple[int, ...]]]]
    tables: dict[str, TableSpec]
    counters: dict[str, Array]
    meters: dict[str, Array]
    registers: dict[str, Array]


class State:
    """Arrays are dictionaries of the cells in use, so an idle switch costs little whatever the program declares."""

    __slots__ = ("clone_sessions", "counters", "groups", "meters", "on_pass", "program", "registers", "tables")

    def __init__(self, program: Program) -> None:
        self.program = program
        self.on_pass: Callable[[Pass], None] = log_pass  # only a traced program calls it
        self.tables = [Table(spec) for spec in program.tables.values()]
        self.counters: list[defaultdict[int, Counter]] = [defaultdict(Counter) for _ in program.counters]
        self.meters: list[dict[int, Meter]] = [{} for _ in program.meters]
        self.registers: list[dict[int, int]] = [{} for _ in program.registers]
        # Each replica is (instance, port).
        self.groups: dict[int, list[tuple[int, int]]] = {}
        self.clone_sessions: dict[int, list[tuple[int, int]]] = {}
