"""Rocketfuel's .intra files: `router router number`, once for each direction of a link."""

import re
from itertools import islice
from pathlib import PurePath

from topo.errors import InputError
from topo.formats import values
from topo.formats.builder import Builder
from topo.formats.text import content_lines
from topo.graph import Link

_ROW = re.compile(r"(\S*[^\s,;|])\s+(\S*[^\s,;|])\s+(\d[\d.,]*(?:ms)?)")


def recognises(text: str) -> bool:
    """Any later row may be faulty. Rows before the first, which would be a table's header, rule the format out."""
    return any(_ROW.fullmatch(content) for _, content in islice(content_lines(text), 1))


def read(text: str, builder: Builder) -> None:
    # The latencies and the weights of a network have the same shape; only the file's name tells them apart.
    name = PurePath(builder.source).name.lower()
    weights = "weight" in name
    if weights:
        builder.note("ignored the routing weights; the latencies file has the delays")
    elif "latenc" not in name:
        builder.note("took the third column as delay in ms, as in Rocketfuel's latencies; a header would say otherwise")
    if hidden := re.search(r"^#[^\s#]\S* \S+ [\d.]+ *$", text, re.MULTILINE):
        builder.note(f"took rows that start with # as comments, such as {values.show(hidden[0])}")
    for line, content in content_lines(text):
        where = builder.at(line)
        row = _ROW.fullmatch(content)
        if not row:
            raise InputError(f"{where}: expected 'router router number', but found {values.show(content)}")
        delay = None if weights else values.delay(row[3], where)
        builder.add_link(Link(values.name(row[1], where), values.name(row[2], where), None, delay), directed=True)
