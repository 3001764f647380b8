"""The one way to read a link's settings and ports, from a row of a table or the attributes of any format."""

import re
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

from topo.errors import InputError, unknown
from topo.formats import titles, values
from topo.formats.builder import Builder
from topo.graph import Link

_A = ("a", "src", "source", "from", "node1", "nodea", "switch1", "switcha")
_B = ("b", "dst", "dest", "destination", "target", "to", "node2", "nodeb", "switch2", "switchb")
_RATES = ("capacity", "bandwidth", "bw", "speed", "cap", "rate", "datarate", "bitrate")
_DELAYS = ("delayms", "latencyms", "delay", "latency", "propagationdelay", "propdelay")
FIELDS = {
    "a": _A,
    "b": _B,
    "mbps": _RATES,
    "delay_ms": _DELAYS,
    "loss": ("loss", "losspercent", "losspct", "packetloss"),
    "jitter_ms": ("jitterms", "jitter"),
    "queue": ("queue", "maxqueuesize", "queuesize", "queuelength"),
    "a_port": (*(f"{end}port" for end in _A), "porta", "port1", "sport", "tailport"),
    "b_port": (*(f"{end}port" for end in _B), "portb", "port2", "dport", "headport"),
    "unit": tuple(f"{stem}unit{s}" for stem in ("", *_RATES) for s in ("", "s")),
    "delay_unit": tuple(f"{stem}unit{s}" for stem in _DELAYS for s in ("", "s")),
}
_OWN_KEYS = ("a", "b", "mbps", "delay_ms", "a_port", "b_port", "loss", "jitter_ms", "queue")
MININET_KEYS = {"bw": "mbps", "delay": "delay_ms", "loss": "loss", "jitter": "jitter_ms", "queue": "queue"}
TC_TIME_UNIT = "us"  # Mininet hands a delay to tc, which reads a bare number so
MAX_QUEUE = 1_000_000
_LABELS = ("label", "linklabel", "xlabel")
_NAMES = ("id", "key", "name")  # an edge called e1 is no E1 line
# Keys that someone may have meant to have an effect on the link.
_NOTABLE = re.compile(
    r"capac|bandw|bw|speed|rate|bps|bit|delay|latenc|rtt|(?<!trans)port|interface|unit|weight|cost|loss|jitter|queue"
)


class Cell(NamedTuple):
    """What a file gives for one field: under which key, the value, and the unit that the key or its table names."""

    key: str
    value: object
    unit: str = ""


@dataclass(slots=True)
class LinkReader:
    """Hitless's `own` formats refuse a value that they cannot read. In others, words and zeros stand for unknown."""

    builder: Builder
    own: bool = False
    hosts: Container[str] = ()  # their ends have no port numbers
    mark: values.Mark = "."
    bare_delay: str = ""  # the unit of a delay that names none, where that is worth a note

    def from_attributes(self, a: str, b: str, attributes: Mapping[str, object], where: str) -> Link:
        """Whatever looks like a capacity, a delay, a unit or a port is read, or else named in a note."""
        cells, others = cells_of(attributes)
        link = self.from_cells(a, b, cells, where)
        for key, value in list(others.items()):
            if key.lower() in _LABELS and isinstance(value, str):
                link = self._with_label(link, others.pop(key), where)
        for key, value in others.items():
            if self.own:
                self.builder.note(*values.unknown_keys({key.strip().lower(): value}, _OWN_KEYS, "a link"))
            elif value and (_NOTABLE.search(key.lower()) or (key not in _NAMES and _adds_to(link, value))):
                self.builder.note(f"ignored the {key} of links")
        return link

    def from_cells(self, a: str, b: str, cells: Mapping[str, Cell], where: str) -> Link:
        mbps = None
        if cell := self._figure(cells.get("mbps"), where):
            unit = self._unit(cell, cells, values.rate_unit)
            if not unit and not self.own and cell.key.lower() != "bw" and _is_bare(cell.value):
                self.builder.note("took capacities without a unit as Mbit/s")
            at = f"{where}, {cell.key}"
            mbps = values.rate(cell.value, at, self.mark, values.scale(unit, values.rate_unit, at))
            if mbps:
                mbps = values.capacity(mbps, at)
            elif not self.own:
                mbps = None
        delay = self._time(cells.get("delay_ms"), cells, where)
        faults = {field: self._fault(field, cells, where) for field in ("loss", "jitter_ms", "queue") if field in cells}
        for cell in filter(None, (cells.get("unit"), cells.get("delay_unit"))):
            if not (
                values.is_blank(cell.value) or values.rate_unit(str(cell.value)) or values.time_unit(str(cell.value))
            ):
                self.builder.note(f"ignored the unknown unit {values.show(cell.value)}")
        ports = self._port(a, cells.get("a_port"), where), self._port(b, cells.get("b_port"), where)
        return Link(a, b, mbps, delay, *ports, **faults)

    def _fault(self, field: str, cells: Mapping[str, Cell], where: str) -> Any:
        """Other tools may mean something else by these words, such as a fibre's loss or a queue in bytes."""
        try:
            if field == "jitter_ms":
                return self._time(cells[field], cells, where)
            if not (cell := self._figure(cells[field], where)):
                return None
            at = f"{where}, {cell.key}"
            if cell.unit not in ("", "percent", "packets", "frames"):
                raise InputError(f"{at}: {cell.unit!r} is not a unit for a link's {field}")
            return _percent(cell.value, at) if field == "loss" else values.integer(cell.value, at, 0, MAX_QUEUE) or None
        except InputError as error:
            if self.own:
                raise
            self.builder.note_once(field, f"ignored the {cells[field].key} of some links: {error}")
            return None

    def _time(self, given: Cell | None, cells: Mapping[str, Cell], where: str) -> float | None:
        if not (cell := self._figure(given, where)):
            return None
        unit, at = self._unit(cell, cells, values.time_unit), f"{where}, {cell.key}"
        ms = values.delay(cell.value, at, self.mark, values.scale(unit or self.bare_delay, values.time_unit, at))
        if ms and self.bare_delay and not unit and _is_bare(cell.value):
            self.builder.note(f"took delays without a unit as {self.bare_delay}")
        return ms

    def _figure(self, cell: Cell | None, where: str) -> Cell | None:
        if cell is None or values.is_blank(cell.value):
            if cell and str(cell.value or "").strip():
                self.builder.note(f"took a {cell.key} of {values.show(cell.value)} as unknown")
            return None
        if isinstance(cell.value, str) and not values.is_figure(cell.value):
            if mbps := titles.speed_in(cell.value, where):
                return Cell(cell.key, f"{mbps:.6f}Mbps")
            strict = self.own and cell.key.strip().lower() in _OWN_KEYS
            if not strict and (titles.names_speed(cell.value) or not re.search(r"\d", cell.value)):
                self.builder.note_once(
                    cell.key, f"ignored a {cell.key} that is no number, such as {values.show(cell.value)}"
                )
                return None
        return cell

    def _unit(self, cell: Cell, cells: Mapping[str, Cell], unit_of: Callable[[str], float | None]) -> str:
        """The unit in the key, or else the one in a field of its own."""
        for field in ("unit", "delay_unit"):
            if field in cells and unit_of(unit := str(cells[field].value).strip()):
                if not cell.unit:
                    return unit
                if unit_of(unit) != unit_of(cell.unit):
                    self.builder.note(f"ignored the unit {unit!r}, since {cell.key} is in {cell.unit}")
        return cell.unit

    def _port(self, node: str, cell: Cell | None, where: str) -> int | None:
        if cell is None or values.is_blank(cell.value) or node in self.hosts:
            return None
        named = re.fullmatch(
            rf"\s*(?:{re.escape(node)}-)?(?:p|port|eth|swp)[ -]?(\d+)\s*", str(cell.value), re.IGNORECASE
        )
        try:
            return values.port(named[1] if named else cell.value, f"{where}, {cell.key}")
        except InputError:
            if cell.key in ("a_port", "b_port", "port1", "port2"):
                raise
            self.builder.note_once(
                "port", f"ignored ports that are no number from 1 to 254, such as {values.show(cell.value)}"
            )
            return None

    def _with_label(self, link: Link, label: object, where: str) -> Link:
        text, mbps, delay = str(label), link.mbps, link.delay_ms
        if mbps is None and (mbps := titles.speed_in(text, where)):
            self.builder.note_once("label", f"took capacities from labels, such as {values.show(text)}")
        if delay is None:
            delay = titles.delay_in(text, where)
        link = replace(link, mbps=mbps, delay_ms=delay)
        if _adds_to(link, text) or (mbps is None and re.fullmatch(r"[\d.,]+", text)):
            self.builder.note_once(
                "vague", f"ignored labels with no clear capacity or delay, such as {values.show(text)}"
            )
        return link


def mininet_settings(given: Mapping[str, object], where: str) -> dict[str, Any]:
    """The fields of a link that Mininet's `bw`, `delay`, `loss` and `jitter`, and a `queue`, stand for."""
    settings: dict[str, Any] = {}
    for key, value in given.items():
        field, at = MININET_KEYS.get("queue" if key == "max_queue_size" else key), f"{where}, {key}"
        if field is None:
            raise InputError(f"{where}: {unknown('setting', key, MININET_KEYS)}")
        if values.is_blank(value):
            settings[field] = None
        elif field == "mbps":
            settings[field] = values.capacity(values.rate(value, at) or None, at)
        elif field == "loss":
            settings[field] = _percent(value, at)
        elif field == "queue":
            settings[field] = values.integer(value, at, 1, MAX_QUEUE)
        else:
            settings[field] = values.delay(value, at, scale=values.scale(TC_TIME_UNIT, values.time_unit, at))
    return settings


def _percent(value: object, where: str) -> float | None:
    text = value.strip().removesuffix("%") if isinstance(value, str) else value
    percent = values.number(text, where)
    if percent is not None and not 0 <= percent <= 100:
        raise InputError(f"{where}: {values.show(value)} is not a percentage from 0 to 100")
    return percent


def cells_of(attributes: Mapping[str, object]) -> tuple[dict[str, Cell], dict[str, object]]:
    """The attributes by field, and those left over. Of two for one field, the second is left over."""
    cells: dict[str, Cell] = {}
    others: dict[str, object] = {}
    for key in _best_first(tuple(attributes)):
        value, meaning = attributes[key], field_of(key)
        if value is None or value == "":
            continue
        if meaning is None or (meaning[0] in cells and cells[meaning[0]].value != value):
            others[key] = value
        else:
            cells.setdefault(meaning[0], Cell(key, value, meaning[1]))
    return cells, others


@lru_cache(maxsize=1024)
def field_of(key: str) -> tuple[str, str] | None:
    if key.casefold() == "linkspeedraw":  # the Topology Zoo's
        return "mbps", "bit/s"
    return titles.field_of(key, FIELDS)


@lru_cache(maxsize=1024)
def _best_first(keys: tuple[str, ...]) -> list[str]:
    """Our own key, then one that names its unit. Beside a capacity, a rate is more likely the link's load."""

    def rank(key: str) -> tuple[bool, ...]:
        return key.strip().lower() not in _OWN_KEYS, "rate" in key.lower(), not (field_of(key) or ("", ""))[1]

    return sorted(keys, key=rank)


def _is_bare(value: object) -> bool:
    return str(value).strip()[-1:].isdigit()


def _adds_to(link: Link, value: object) -> bool:
    """Whether a text speaks of a speed or a delay that the link lacks."""
    if not isinstance(value, str):
        return False
    fields = {field for field, _, _ in titles.units_in(value)} | ({"mbps"} if titles.names_speed(value) else set())
    return any(getattr(link, field) is None for field in fields)


def note_unread(attributes: Mapping[str, object], owner: str, builder: Builder) -> None:
    """Names what looks like a setting of links among the attributes of something else."""
    for key, value in attributes.items():
        meaning = field_of(key)
        if value and isinstance(value, str | int | float) and meaning and meaning[0] not in ("a", "b"):
            builder.note(f"ignored the {key} of {owner}")
