import json
from pathlib import Path

import pytest

from tests.formats import samples
from topo.errors import InputError
from topo.formats.inventory import read_inventory, write_inventory
from topo.graph import Link
from topo.inventory import DEFAULT_PORTS, Device, NamedHost, Tls


def test_short_form(save):
    inventory = read_inventory(save('{"switches": {"s10": "[::1]:50052", "s2": "127.0.0.1:50051"}}'))
    assert list(inventory.switches.values()) == [Device("s10", "[::1]:50052", 1), Device("s2", "127.0.0.1:50051", 0)]


def test_long_form(save):
    inventory = read_inventory(save(samples.INVENTORY))
    assert inventory.switches["Köln"] == Device("Köln", "127.0.0.1:50051", 7, (1, 2), "d1", None, 51, 7)
    assert inventory.switches["Bonn"].ports == (*DEFAULT_PORTS, 40)
    assert inventory.links == [Link("Köln", "Bonn", 10, None, 2, 40)]
    assert inventory.hosts == [NamedHost("h1", "10.0.0.1", "Köln", 1), NamedHost("h2", "10.0.0.2")]


def test_what_is_written_reads_back_after_a_move(save, tmp_path, caplog):
    inventory = read_inventory(save(samples.INVENTORY))
    (tmp_path / "old").mkdir()
    inventory.tls = Tls(Path(save("certificate", "old/ca.pem")), server_name="switch")
    write_inventory(inventory, tmp_path / "old/inventory.json")
    moved = (tmp_path / "old").rename(tmp_path / "new")
    inventory.tls = Tls(moved / "ca.pem", server_name="switch")
    assert read_inventory(str(moved / "inventory.json")) == inventory
    assert json.loads((moved / "inventory.json").read_bytes())["format"] == 1
    assert not caplog.text


def test_tutorials_numbering(save, caplog):
    inventory = read_inventory(save(samples.TUTORIALS))
    assert list(inventory.switches.values()) == [
        Device("s2", "127.0.0.1:50051", 0, (3, 7), thrift="127.0.0.1:9090", priority_queues=1),
        Device("s10", "127.0.0.1:50052", 1, (1, 4), thrift="127.0.0.1:9091", priority_queues=1),
    ]
    assert inventory.links == [Link("s2", "s10", 0.5, 5, 3, 4)]
    assert inventory.hosts[0] == NamedHost("h1", "10.0.1.1", "s2", 7, gateway="10.0.1.10")
    assert 'add "cpu_port": 255 to s2;' in caplog.text


def test_a_second_cable_is_kept(save, caplog):
    second = '"b_port": 40}, {"a": "Bonn", "a_port": 3, "b": "Köln", "b_port": 1, "mbps": 1}'
    inventory = read_inventory(save(samples.INVENTORY.replace('"b_port": 40}', second)))
    assert inventory.links == [Link("Köln", "Bonn", 10, None, 2, 40), Link("Bonn", "Köln", 1, None, 3, 1)]
    assert not caplog.text


def test_unknown_keys_warn(save, caplog):
    read_inventory(save(samples.INVENTORY.replace("device_id", "deviceid")))
    assert "'deviceid' in a switch; did you mean 'device_id'?" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "upgrade"),
        ('"switches"', '"devices"', "lists no switches"),
        (":50052", "", "switch Bonn.*not a host and a port"),
        ('"127.0.0.1:50052"', '{"address": "127.0.0.1:50051", "device_id": 7}', "both device 7"),
        ("[1, 2]", "[1, 255]", "CPU port"),
        ("[1, 2]", "[1]", "uses port 2"),
        ('"b": "Bonn"', '"b": "Bon"', "link 1.*did you mean 'Bonn'"),
        ("10.0.0.2", "10.0.0", "host h2.*not an IPv4 address"),
        ('"format": 1', '"tls": {"ca": "absent.pem"}', "no file"),
        ('"format": 1', '"tls": {"ca": "input", "cert": "input"}', "both"),
    ],
)
def test_faults_are_named(save, old, new, message):
    with pytest.raises(InputError, match=message):
        read_inventory(save(samples.INVENTORY.replace(old, new)))
