"""Recognises a topology file by its content, and hands it to its reader.

To add a format, write a module with `recognises(text)` and `read(text, builder)`; `rocketfuel.py` is a short one.
Read links with `linkfields.LinkReader`, other names and numbers with `values`, and start errors with
`builder.at(line)`. The builder merges what it is given, derives delays and checks the limits. Add the pair to a table
here and its name to `_KNOWN`, or for traffic to `traffic.read_traffic`. A small file in tests/formats/samples.py is
then tried in every encoding, and damaged at random.
"""

import re
from pathlib import PurePath

from topo.collector import collector_paused
from topo.errors import InputError
from topo.formats import (
    dot,
    foreign,
    gml,
    graphml,
    links,
    miniedit,
    native,
    nodelink,
    p4utils,
    repetita,
    rocketfuel,
    sndlib,
    tutorials,
    values,
    xmltree,
)
from topo.formats.builder import Builder
from topo.formats.text import check_rows, label, parse_json, read_text
from topo.graph import Topology
from topo.wiring import check_ports

# The first that recognises a file reads it.
_JSON = (
    (p4utils.recognises, p4utils.read),
    (nodelink.recognises, nodelink.read),
    (miniedit.recognises, miniedit.read),
    (tutorials.recognises, tutorials.read),
    (native.recognises, native.read),
)
_XML = {"graphml": graphml.read, "network": sndlib.read_xml}
_TEXT = (
    (sndlib.recognises, sndlib.read_native),
    (repetita.recognises, repetita.read_graph),
    (tutorials.recognises_text, tutorials.read_topo_txt),
    (links.recognises, links.read),
    (rocketfuel.recognises, rocketfuel.read),
)
_KNOWN = (
    "a table under the header a,b,mbps,delay_ms, JSON with links, a Mininet .py file, MiniEdit, the lab files of "
    "p4lang/tutorials and p4-utils, GraphML, GML, DOT, node-link JSON, SNDlib, Rocketfuel or REPETITA"
)


@collector_paused()
def read_topology(source: str) -> Topology:
    builder = Builder(label(source))
    text = read_text(source)
    if not _read(text, builder):
        foreign.refuse(text, builder.source)
        raise InputError(f"{builder.source} is no topology that Hitless knows; it reads {_KNOWN}")
    topology = builder.build("stdin" if source == "-" else PurePath(source).stem)
    check_ports(topology)
    return topology


def _read(text: str, builder: Builder) -> bool:
    if dot.recognises(text):
        dot.read(text, builder)
        return True
    if re.match(r"""\s*+(\{|\[\s*+[\[\]{"']|//|/\*)""", text):
        parsed = parse_json(text, builder.source)
        document = values.fields({"links": parsed} if isinstance(parsed, list) else parsed, builder.source)
        for recognises_document, read_document in _JSON:
            if recognises_document(document):
                read_document(document, builder)
                return True
        return False
    if re.match(r"\s*+<", text):
        root = xmltree.parse(text, builder.source)
        if root.tag in _XML:
            _XML[root.tag](root, builder)
        return root.tag in _XML
    foreign.refuse(text, builder.source)  # the readers below would take some of those for a table
    if gml.recognises(text):
        gml.read(text, builder)
        return True
    check_rows(text, builder.source)
    for recognises, read in _TEXT:
        if recognises(text):
            read(text, builder)
            return True
    return links.read_headerless(text.lstrip(), builder)
