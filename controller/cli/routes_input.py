"""Reads what `hitless optimize` is given."""

import codecs
import logging
import math
import sys
from pathlib import Path

from controller.plan.files import update_from_json
from controller.plan.model import Update
from topo.errors import InputError
from topo.formats import load_traffic
from topo.formats.text import read_json
from topo.graph import Topology

log = logging.getLogger(__name__)


def thousandths(text: str, count: int, option: str) -> list[float]:
    """Numbers between commas, each divided by 1000."""
    try:
        numbers = [float(part) / 1000 for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != count or not all(0 <= number < math.inf for number in numbers):
        raise InputError(f"{option} needs {count} numbers, 0 or more, with commas between them; not {text!r}")
    return numbers


def starting_update(topology: Topology, spec: str, traffic: str | None, assumed_mbps: float | None) -> Update:
    """The flows where they are now. Without `traffic`, those that came with the topology, which `spec` names."""
    from controller.te.network import ASSUMED_MBPS
    from controller.te.traffic import check_paths, links_of, on_least_delay_paths, table_sizes

    if not topology.links:
        raise InputError(f"{topology.name} has no links to route over")
    if topology.parallel:
        log.warning("routes take only the first cable between two switches; left out %d more", len(topology.parallel))
    sizes = table_sizes(topology)
    if traffic is None and topology.demands:
        flows = on_least_delay_paths(topology, topology.demands)
    elif traffic is not None and not _is_json(traffic):
        flows = on_least_delay_paths(topology, load_traffic(traffic, topology))
    else:
        document = read_json(traffic or spec) if traffic or (spec != "-" and _is_json(spec)) else {}
        if traffic is None and not (isinstance(document, dict) and "flows" in document):
            raise InputError(f"{topology.name} comes with no traffic; give TRAFFIC, a CSV file under src,dst,mbps")
        given = update_from_json(document)
        check_paths(topology, given.flows)
        ours = {frozenset((link.a, link.b)): link.mbps for link in topology.links}
        if any(link.mbps not in (None, ours.get(frozenset((link.a, link.b)))) for link in given.links or ()):
            log.warning("ignored the capacities in the update; those of %s count", topology.name)
        flows, sizes = given.flows, {**given.table_sizes, **sizes}
    if assumed_mbps is None and (count := sum(link.mbps is None for link in topology.links)):
        log.warning("%d of the links have no capacity, so took %g Mbit/s; --capacity sets it", count, ASSUMED_MBPS)
    return Update(flows, links_of(topology, assumed_mbps or ASSUMED_MBPS), sizes)


def _is_json(source: str) -> bool:
    """Looks at the start of a source without using it up. A named pipe cannot be looked at, so its name decides."""
    try:
        if source == "-":
            head: bytes = sys.stdin.buffer.peek(1)  # type: ignore[union-attr]
        elif Path(source).is_file():
            with open(source, "rb") as file:
                head = file.read(4096)
        else:
            return source.lower().endswith(".json")
    except (OSError, ValueError):
        return False  # whichever reader comes next names the cause
    return head.lstrip(b" \t\r\n\0" + codecs.BOM_UTF8 + codecs.BOM_UTF16).startswith(b"{")
