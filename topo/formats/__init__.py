"""Every way to name a topology or its traffic. Readers are imported only when a file needs them."""

import logging
import os
import re

from topo.errors import unknown
from topo.graph import Demand, Topology

log = logging.getLogger(__name__)


def load_topology(spec: str) -> Topology:
    """A generator (`ring:6`), a published network (`zoo:Abilene`), a file of any known format, or `-`."""
    topology = _load(spec)
    for note in topology.notes:
        log.warning("%s: %s", topology.name, note)
    return topology


def load_traffic(source: str, topology: Topology) -> list[Demand]:
    """The demands in a file, between switches of `topology`."""
    from topo.formats.traffic import read_traffic

    return read_traffic(source, topology)


def _load(spec: str) -> Topology:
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
