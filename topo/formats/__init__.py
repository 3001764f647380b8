"""Every way to name a topology or its traffic. Readers are imported only when a file needs them."""

import logging
import os
import re
from dataclasses import replace

from topo.errors import unknown
from topo.formats import values
from topo.graph import Demand, Topology

log = logging.getLogger(__name__)

_MININET_SHAPE = re.compile(r"\s*(minimal|single|reversed|linear|tree|torus)\s*(,.*)?", re.IGNORECASE)
_PYTHON_FILE = re.compile(r"(.+\.py)(?:,(.*))?", re.IGNORECASE)


def load_topology(spec: str, capacity: str | None = None) -> Topology:
    """A generator (`ring:6`, `single,4`), a published network (`zoo:Abilene`), a file of any known format, or `-`.

    Links between switches that have no capacity get `capacity`, which is as the user typed it after --capacity.
    """
    mbps = values.capacity(values.stated(capacity, "--capacity"), "--capacity")
    topology = _load(spec)
    if mbps:
        topology.links = [replace(link, mbps=link.mbps or mbps) for link in topology.links]
        topology.parallel = [replace(link, mbps=link.mbps or mbps) for link in topology.parallel]
        topology.notes = [note for note in topology.notes if not note.startswith("no capacity is known")]
    for note in topology.notes:
        log.warning("%s: %s", topology.name, note)
    return topology


def load_traffic(source: str, topology: Topology) -> list[Demand]:
    """The demands in a file, between switches of `topology`."""
    from topo.formats.traffic import read_traffic

    return read_traffic(source, topology)


def python_file(spec: str) -> tuple[str, str] | None:
    """The file and the choice in `topo.py` or `topo.py,pair,bw=50`."""
    script = _PYTHON_FILE.fullmatch(spec)
    return (script[1], script[2] or "") if script and not (script[2] and os.path.isfile(spec)) else None


def _load(spec: str) -> Topology:
    # A file that is really called `linear,3` or `topo.py,pair` is read, and not taken for a spelling of Mininet's.
    if (script := python_file(spec)) or (_MININET_SHAPE.fullmatch(spec) and not os.path.isfile(spec)):
        from topo.formats import mininet_topo

        return mininet_topo.load_file(*script) if script else mininet_topo.load_built_in(spec)

    named = re.fullmatch(r"\s*([A-Za-z-]{2,})\s*:([^/\\]*)", spec)
    if not named or os.path.exists(spec):
        from topo.formats.detect import read_topology

        return read_topology(spec)

    from topo.formats import catalog
    from topo.generators import GENERATORS, generate

    kind, argument = named[1].lower(), named[2].strip()
    if kind in GENERATORS:
        return generate(kind, argument)
    if kind in catalog.CATALOGS:
        return catalog.load(kind, argument)
    raise unknown("kind of topology", kind, [*GENERATORS, *catalog.CATALOGS])
