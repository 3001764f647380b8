"""The ways in which people save files, and the limits on them."""

import contextlib
import io
import random
import re
import sys
import unicodedata

import pytest

from tests.formats import samples
from topo.errors import InputError
from topo.formats import builder, load_topology, load_traffic
from topo.formats import text as reading
from topo.formats.inventory import read_inventory
from topo.graph import Link
from topo.wiring import wire

WAYS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "  \n\n"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "fenced": lambda text: f"```text\n{text}\n```\n",
}


@pytest.mark.parametrize("way", WAYS)
def test_every_format_survives(save, way):
    for text in samples.TOPOLOGIES.values():
        assert load_topology(save(WAYS[way](text))) == load_topology(save(text))
    topology = load_topology(save(samples.LINKS_CSV))
    for text in samples.TRAFFIC.values():
        assert load_traffic(save(WAYS[way](text)), topology) == load_traffic(save(text), topology)
    assert read_inventory(save(WAYS[way](samples.INVENTORY))) == read_inventory(save(samples.INVENTORY))


@pytest.mark.parametrize(
    "text",
    [
        "a;b;mbps;delay_ms\nx;y;10000;0,5",
        "sep=;\nA;B;Mbps;Delay_MS\nx;y;10.000;0,5",
        "a\tb\tmbps\tdelay_ms\nx\ty\t10,000\t0.5",
        'a,b,mbps,delay_ms\n"x","y","10 000","0,5"',
        "a   b  mbps  delay_ms\nx   y  1e4   .5",
        " a , b , mbps , delay_ms \n x , y , 10G , 500us ",
        "a,b,mbps,delay_ms\nx,y,10 Gbit/s,0.5 ms",
        "a,b,mbps,delay_ms\nx,y,1.25GB/s,0.0005s",
        "Links from here to there\nLab net 2026\n,,,\na,b,mbps,delay_ms\n,,,\n# spare\nx,y,10000,0.5\nTotal,,10000,",
        "Latency (µs),Target,Remark,Source,Capacity [Gbps]\n500,y,old,x,10",
        "a,b,capacity,delay\n,,Gbps,us\nx,y,10,500",
        "# a,b,mbps,delay_ms\nx,y,10000,0.5",
        "x,y,10000,0.5",
        '[{"A": "x", "b": " y", "Mbps": "10G", "delay_ms": "0.5ms"}]',
    ],
)
def test_spellings_of_one_link(save, text):
    assert load_topology(save(text)).links == [Link("x", "y", 10000, 0.5)]


def test_switches_named_like_the_header(save):
    assert load_topology(save("a,b\na,b\nb,c\n")).links == [Link("a", "b"), Link("b", "c")]
    assert load_topology(save("a,b,10\nb,c,20\n")).links == [Link("a", "b", 10), Link("b", "c", 20)]


@pytest.mark.parametrize("number", ["1.500", "1,500"])
def test_an_ambiguous_number_is_not_guessed(save, number):
    with pytest.raises(InputError, match=r"line 2.*could be 1500"):
        load_topology(save(f"a;b;mbps\nx;y;{number}\n"))


@pytest.mark.parametrize(
    ("encoding", "name"), [("gbk", "北京"), ("cp1251", "Москва"), ("cp932", "東京"), ("cp949", "서울")]
)
def test_other_code_pages_are_named_not_guessed(save, monkeypatch, encoding, name):
    text = f"a,b\nx,{name}\n"
    assert name in load_topology(save(text)).switches
    path = save(text.encode(encoding))
    with pytest.raises(InputError, match=r"line 2.*HITLESS_ENCODING"):
        load_topology(path)
    monkeypatch.setenv("HITLESS_ENCODING", encoding)
    assert name in load_topology(path).switches


def test_an_assumed_code_page_is_said(save, caplog):
    load_topology(save(samples.LINKS_CSV.encode("cp1252")))
    assert "Windows-1252" in caplog.text


def test_xml_declares_its_encoding(save):
    text = samples.GRAPHML.replace("utf-8", "gb18030").replace("Bonn", "北京")
    assert "北京" in load_topology(save(text.encode("gb18030"))).switches


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO('{"a": "]]"}'.encode("utf-16"))))
    assert reading.read_json("-") == {"a": "]]"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(" \n", "is empty", id="empty"),
        pytest.param(b"PK\x03\x04", "spreadsheet", id="xlsx"),
        pytest.param('{"links": [\n],\n}', "line [23].*no comma before }", id="comma"),
        pytest.param('{"links": [["\\ud800", "b"]]}', "surrogate", id="surrogate"),
        pytest.param("[" * 100_000, "nested deeper", id="deep json"),
        pytest.param("<graphml>" * 100_000, "nested deeper", id="deep xml"),
        pytest.param("graph [ " * 100_000, "nested deeper", id="deep gml"),
        pytest.param('<!DOCTYPE g [<!ENTITY e "x">]><graphml>&e;</graphml>', "entities are not expanded", id="entity"),
        pytest.param(f"a,b\nx,{'y' * 300}", "longer than the limit", id="long name"),
        pytest.param("a,b\nx,\x1b[31my", "control character", id="escape"),
    ],
)
def test_refusals(save, content, message):
    with pytest.raises(InputError, match=message):
        load_topology(save(content))


@pytest.mark.parametrize(
    ("module", "limit"),
    [(reading, "MAX_BYTES"), (reading, "MAX_LINES"), (builder, "MAX_SWITCHES"), (builder, "MAX_LINKS")],
)
def test_size_limits(save, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match="than the limit"):
        load_topology(save(samples.LINKS_CSV))


def damaged(text, rng):
    pieces = re.findall(r'"[^"\n]*"|[\w.]+|.', text, re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        odd = ["", "null", "[]", "{}", '""', "-1", "0", "1e999", "true", "\n", '"', "[[1]]", rng.choice(pieces)]
        pieces[rng.randrange(len(pieces))] = rng.choice(odd)
    return "".join(pieces)


def test_damaged_files_give_messages_never_tracebacks(save):
    rng = random.Random(1)
    topology = load_topology(save(samples.LINKS_CSV))
    readers = [(text, lambda path: wire(load_topology(path))) for text in samples.TOPOLOGIES.values()]
    readers += [(text, lambda path: load_traffic(path, topology)) for text in samples.TRAFFIC.values()]
    readers += [(samples.INVENTORY, read_inventory), (samples.TUTORIALS, read_inventory)]
    for text, read in readers:
        accepted = 0
        for _ in range(60):
            with contextlib.suppress(InputError):
                read(save(damaged(text, rng)))
                accepted += 1
        assert accepted < 60
