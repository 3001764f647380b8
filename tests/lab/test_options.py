"""Labs with jumbo frames, IPv6 and logs, and the links that the kernel shapes."""

import asyncio
import os
import socket
import subprocess
import sys

import pytest
from scapy.utils import RawPcapReader

from tests.lab.static import forwarding, frame_to, line
from tests.lab.watching import until
from tests.overload import assert_unharmed
from topo.errors import HitlessError, InputError
from topo.graph import Host
from topo.lab import Stream, best_backend, open_network, why_unavailable
from topo.lab.bmv2 import inspect_build
from topo.lab.folders import make_folder
from topo.lab.processes import free_port
from topo.wiring import ipv6_addresses

needs_mininet = pytest.mark.skipif(bool(why_unavailable("embedded")), reason=str(why_unavailable("embedded")))


async def script(net, folder, text):
    (folder / "script").write_text(text)
    return await net.prompt({}, folder / "script")


async def test_jumbo_frames_cross_every_kind_of_link(backend, tmp_path):
    async with forwarding(line({}, {"delay_ms": 1}, {"mbps": 50}), backend, mtu=9000, pcap=tmp_path) as net:
        async with net.capture("h4") as frames:
            await net.send("h1", frame_to(4, 9214), frame_to(4, 9014))  # the first is too large for a host
            await until(lambda: frames)
        assert frames == [frame_to(4, 9014)]
        assert await net.ping("h4", "h1", timeout=10)  # Linux keeps only 12 such packets while it waits for ARP
        traffic = await net.start_traffic([Stream("h4", "h1", 100, (8972, 8972))])
        await asyncio.sleep(0.1)
        [tally] = await traffic.stop()
        assert_unharmed(tally)
        assert tally.sent
        with pytest.raises(InputError, match="does not fit an MTU of 9000"):
            await net.start_traffic([Stream("h1", "h2", 1, (8973, 8973))])
    with RawPcapReader(str(tmp_path / "s4-eth2.pcap")) as reader:
        assert next(reader)[0] == frame_to(4, 9214)


@pytest.mark.parametrize("kind", ["embedded", "bmv2"])
async def test_frames_beyond_the_labs_mtu_are_carried_or_counted(kind, tmp_path, capfd):
    if reason := why_unavailable(kind):
        pytest.skip(reason)
    async with forwarding(line({"delay_ms": 1}), kind, logs=tmp_path) as net:
        assert await net.ping("h1", "h2", timeout=10)  # so that the large ping need not wait for ARP
        raised = ["h1 ip link set eth0", "h2 ip link set eth0", *(f"s1 ip link set s{n}-eth1" for n in (1, 2))]
        raised += ["s1 ip link set s2-eth2"]
        ping = "\nh1 ping -c1 -W{} -Mdo -s 3900 h2"
        assert await script(net, tmp_path, "".join(f"{start} mtu 4000\n" for start in raised) + ping.format(0.3)) == 1
        if kind == "bmv2":
            said = capfd.readouterr().out
            assert "start the lab with --mtu" in said and "BMv2 dropped 1 frames at s1-eth1" in said
        else:
            await until(lambda: "exceeding the MTU of s1-eth2: 1" in (tmp_path / "s1.log").read_text())
            assert await script(net, tmp_path, "s1 ip link set s1-eth2 mtu 4000" + ping.format(10)) == 0
        assert "MTU" not in (tmp_path / "s2.log").read_text() and (tmp_path / "s2.log").read_text()


@needs_mininet
async def test_hosts_have_ipv6_and_switch_ports_do_not(tmp_path, capfd):
    async with open_network(line({}), best_backend(), ipv6=True) as net:
        await net.swap_hosts("h1", "h2")
        await net.set_mac("h2", "02:00:00:00:00:77")
        text = 'h2 ip -6 -o address show eth0\nh2 ping -6 -c1 h2\nh1 echo -6 h2\ns1 test -z "$(ip -6 address)"'
        assert await script(net, tmp_path, text) == 0
    said = capfd.readouterr().out
    assert "fd00::2/64" in said and "fe80::" in said and "-6 fd00::2\n" in said


@pytest.mark.parametrize(
    ("names", "numbers"), [("h12 h3", "12 3"), ("h1 server", "1 2"), ("a7 b7", "1 2"), ("h0 h1", "1 2")]
)
def test_ipv6_addresses_follow_names_where_they_can(names, numbers):
    hosts = [Host(name, "s1", "10.0.0.1") for name in names.split()]
    assert list(ipv6_addresses(hosts).values()) == [f"fd00::{number}" for number in numbers.split()]


async def test_bad_options_are_named():
    for options, message in [({"mtu": 68}, "from 1280 to 16000"), ({"trace": True}, "keeps no logs")]:
        with pytest.raises(HitlessError, match=message):
            async with open_network(line({}), "memory", **options):
                pass


@pytest.mark.skipif(bool(why_unavailable("bmv2")), reason=str(why_unavailable("bmv2")))
async def test_bmv2_traces_packets_or_says_that_it_cannot(tmp_path):
    if inspect_build().logging:
        async with forwarding(line({}), "bmv2", logs=tmp_path, trace=True) as net:
            assert await net.pingall() == []
        assert "received on port 2" in (tmp_path / "s2.log").read_text()
    else:
        with pytest.raises(HitlessError, match="without logging macros"):
            async with open_network(line({}), "bmv2", trace=True):
                pass


@pytest.mark.parametrize("macros", [True, False])
def test_check_says_when_bmv2_is_a_slow_build(macros, tmp_path):
    warning = "" if macros else "You disabled logging macros"
    cases = f"--version) echo 9.9;; --help) echo --thrift-port;; *) echo {warning}; exit 1;;"
    (tmp_path / "simple_switch_grpc").write_text(f"#!/bin/sh\ncase $1 in {cases} esac\n")
    (tmp_path / "simple_switch_grpc").chmod(0o755)
    done = subprocess.run([sys.executable, "-m", "hitless", "check"], env={"PATH": str(tmp_path)}, capture_output=True)
    assert done.returncode == 0 and b"version 9.9" in done.stdout and b"--thrift-port of its own" in done.stdout
    assert (b"slow every packet" in done.stdout) == macros


@needs_mininet
def test_the_lab_listens_at_hitless_api():
    def lab(address):
        command = [sys.executable, "-m", "hitless", "lab", "linear:2"]
        env = {**os.environ, "HITLESS_API": address}
        return subprocess.run(command, input="sh hitless show links", env=env, capture_output=True, text=True)

    address = f"127.0.0.1:{free_port()}"
    done = lab(address)
    assert done.returncode == 0 and f"http://{address}" in done.stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = lab(f"127.0.0.1:{taken.getsockname()[1]}")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "HITLESS_API: cannot listen" in done.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_folders_made_under_sudo_are_the_users(tmp_path, monkeypatch):
    monkeypatch.setenv("SUDO_UID", "4321")
    monkeypatch.setenv("SUDO_GID", "4321")
    make_folder(tmp_path / "a" / "b")
    assert [path.stat().st_uid for path in (tmp_path, tmp_path / "a", tmp_path / "a" / "b")] == [0, 4321, 4321]


async def test_a_delayed_link_queues_a_quarter_of_a_second(backend):
    """On a kernel with netem this tests netem, and otherwise the relay."""
    async with forwarding(line({"mbps": 0.1, "delay_ms": 300}), backend) as net, net.capture("h2") as frames:
        burst = [frame_to(2, 499) + bytes([number]) for number in range(48)]  # BMv2's own queues hold 64
        await net.send("h1", *burst)
        await until(lambda: len(frames) >= 16)
        await net.send("h1", frame_to(2))
        await until(lambda: frame_to(2) in frames)
    assert frames[:16] == burst[:16] and burst[-1] not in frames
