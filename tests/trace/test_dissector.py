"""The Wireshark plug-in, as tshark runs it."""

import json
import shutil
import subprocess

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

import hitless
from controller.cli import dissector
from controller.network import frames
from controller.p4rt.compiler import shipped

FLOW = "10.0.0.1>10.0.0.3"


@pytest.fixture
def tshark(tmp_path):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    (tmp_path / "hitless.lua").write_text(dissector.plug_in())

    def decode(packets, *options):
        """The fields of each frame, by name."""
        wrpcap(str(tmp_path / "frames.pcap"), packets)
        command = ["tshark", "-n", "-X", "lua_script:hitless.lua", "-r", "frames.pcap", "-T", "json", *options]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=120)
        assert "Lua" not in done.stderr + done.stdout, done.stderr
        return json.loads(done.stdout, object_pairs_hook=flat)

    return decode


def flat(pairs):
    found = {}
    for name, value in pairs:
        found |= {name: "", **value} if isinstance(value, dict) else {name: value}
    return found


def test_it_knows_every_kind_of_signal_and_its_headers_are_whole_bytes():
    kinds = dissector.enum((shipped("p4src") / "include/headers.p4").read_text(), "Signal").values()
    assert sorted(kinds) == sorted(["PROBE", *(kind for each in dissector.HEADERS.values() for kind in each)])
    types = json.loads((shipped("build") / "fabric.json").read_bytes())["header_types"]
    ours = [kind["fields"] for kind in types if kind["name"].removeprefix("fabric_")[:-2] in dissector.HEADERS]
    assert len(ours) == 3 and not [field for fields in ours for field in fields if field[1] % 8]


def test_it_reads_what_the_controller_writes(tshark):
    data = bytes(Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:03") / IP(src="10.0.0.1", dst="10.0.0.3") / UDP())
    label = frames.ip_number("10.0.0.1"), frames.ip_number("10.0.0.3")
    marker = frames.marker(label, 7, 2, 0xABC, hold=(3, 4), bucket=(5, 6), fork=(0xDEF, 8, 9))
    hosts_own = data[:12] + b"\x88\xb5\x03" + bytes(60)
    sent = [frames.on_bypass(frames.labelled(data, label, True), 12), frames.on_bypass(marker, 13)]
    sent += [frames.probe(bytes(range(16)), "east"), frames.heartbeat(6), data, hosts_own]
    packet, marker, probe, heartbeat, *others = tshark([Ether(frame) for frame in sent])

    def some(fields, *names):
        return [fields[f"hitless.{name}"] for name in names]

    assert some(packet, "flow", "tag", "bypass") == [FLOW, "0", "12"] and packet["udp.dstport"] == "53"
    assert some(marker, "flow", "tag", "bypass", "kind") == [FLOW, "7", "13", "3"]
    numbers = some(
        marker, *(f"marker.{name}" for name in ["hops", "port", "tag", "burst", "gap_us", "old_port", "old_tag"])
    )
    assert numbers == list("2345689") and int(marker["hitless.marker.fork_secret"], 0) == 0xDEF
    assert probe["hitless.probe.origin"] == "east" and heartbeat["hitless.heartbeat.ports"].endswith("00:06")
    assert len(others) == 2 and not [name for fields in others for name in fields if name.startswith("hitless")]


def test_no_frame_of_a_move_and_a_failover_is_left_undecoded(tshark, switch):
    with hitless.Lab("ring:4", backend=switch) as lab:
        assert lab.ping("h1", "h3")
        lab.move("h1", "h3", ["s2"])
        with lab.capture("s1", "s2") as upper, lab.capture("s4", "s1") as lower, lab.traffic("h1", "h3"):
            lab.send("h1", Ether(dst="03:00:00:00:00:07") / IP(dst="10.0.0.255") / UDP(sport=7, dport=4789 + 1))
            lab.move("h1", "h3", ["s4"])
            lab.move("h1", "h3", ["s2"], scheduler="two-phase")
            lab.move("h1", "h3", ["s4"], scheduler="two-phase")
            lab.wait_until(lambda: all(link["bypass"] for link in lab.links() if "s4" in (link["a"], link["b"])))
            lab.fail_link("s1", "s4")
            lab.wait_until(lambda: lab.path("h1", "h3") == ["s1", "s2", "s3"])
            lab.wait_until(lambda: {1, 2} <= {bytes(each)[14] for each in upper + lower if each.type == 0x88B5})
    decoded = tshark(upper + lower)
    assert len(decoded) == len(upper + lower)
    for fields in decoded:
        assert "hitless" in fields and not {"_ws.malformed", "_ws.lua.error"} & fields.keys(), fields
        assert "hitless.kind" in fields or {"ip.src", "arp.opcode"} & fields.keys(), fields
        assert not fields.get("hitless.padding", "").strip("0:"), fields
    kinds = {int(fields["hitless.kind"]) for fields in decoded if "hitless.kind" in fields}
    assert kinds >= {1, 2, 3, 5, 6, 7, 8}  # probes, heartbeats, markers, and a link monitor's four hellos
    assert any(fields["eth.dst"] == "03:00:00:00:00:07" and "hitless.tree" in fields for fields in decoded)

    flow = tshark(upper + lower, "-Y", f'hitless.flow == "{FLOW}"')
    stream = [each for each in decoded if each.get("ip.dst") == "10.0.0.3" and each.get("ip.src") == "10.0.0.1"]
    assert [each["frame.number"] for each in flow if "ip.src" in each] == [each["frame.number"] for each in stream]
    assert all(any(name in fields for fields in flow) for name in ("hitless.bypass", "hitless.marker.secret"))
