"""Mininet's topologies, held to what Mininet itself builds from them."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest.mock import Mock, patch

import pytest

from topo.errors import InputError
from topo.formats import load_topology, mininet_topo
from topo.graph import Host, Link
from topo.wiring import wire

# isort: split
from mininet.net import Mininet
from mininet.topo import LinearTopo, MinimalTopo, SingleSwitchReversedTopo, SingleSwitchTopo
from mininet.topolib import TorusTopo, TreeTopo

CAMPUS = """from mininet.topo import Topo

class Campus(Topo):
    def build(self, n=1, bw=10):
        print("building")
        core, edge = self.addSwitch("s10"), self.addSwitch("s2")
        self.addLink(core, edge, port1=7, bw=bw, delay="2ms", loss=1)
        self.addLink(self.addHost("web", ip="10.1.0.5/24", defaultRoute="via 10.1.0.1"), core, addr1="2:0:0:0:0:9")
        for number in range(n):
            self.addLink(edge, self.addHost(f"h{number + 9}"), bw=0.5, delay=300)
"""


def built_by_mininet(topo):
    """The addresses and the cables that Mininet asks for, with stand-ins for its processes and interfaces."""
    addresses, cables = {}, set()

    def host(name, ip, **_):
        addresses[name] = ip
        return name

    def link(a, b, port1, port2, **_):
        cables.add(frozenset((node, None if node in addresses else port) for node, port in ((a, port1), (b, port2))))

    with patch.object(Mininet, "inited", True):
        net = Mininet(host=host, switch=lambda name, **_: name, link=link, controller=None, build=False)
        net.buildFromTopo(topo)
    return net.switches, addresses, cables


@pytest.mark.parametrize(
    ("spec", "make"),
    [
        ("minimal", MinimalTopo),
        ("single,12", partial(SingleSwitchTopo, 12)),
        ("reversed,k=4", partial(SingleSwitchReversedTopo, 4)),
        ("linear", LinearTopo),
        ("linear,11,2", partial(LinearTopo, 11, 2)),
        ("tree,depth=2,fanout=3", partial(TreeTopo, 2, 3)),
        ("Tree, 3", partial(TreeTopo, 3)),
        ("torus,3,4,n=2", partial(TorusTopo, 3, 4, 2)),
    ],
)
def test_spellings_give_what_mininet_builds(spec, make):
    topology = wire(load_topology(spec))
    cables = {frozenset([(link.a, link.a_port), (link.b, link.b_port)]) for link in topology.links}
    cables |= {frozenset([(host.name, None), (host.switch, host.port)]) for host in topology.hosts}
    addresses = {host.name: f"{host.ip}/{host.prefix}" for host in topology.hosts}
    assert (list(topology.switches), addresses, cables) == built_by_mininet(make())
    assert not topology.notes


def test_a_file_gives_hosts_ports_rates_and_delays(save):
    topology = load_topology(save(CAMPUS + "topos = {'campus': Campus}", "net.py") + ",campus,2,bw=50")
    assert topology.links == [Link("s10", "s2", 50, 2, 7, 1, loss=1)]
    assert topology.hosts == [
        Host("h9", "s2", "10.0.0.1", 8, port=2, mbps=0.5, delay_ms=0.3),
        Host("h10", "s2", "10.0.0.2", 8, port=3, mbps=0.5, delay_ms=0.3),
        Host("web", "s10", "10.1.0.5", 24, "02:00:00:00:00:09", 2, "10.1.0.1"),
    ]
    assert set(topology.notes) == {"took delays without a unit as us"}


@pytest.mark.parametrize(
    ("ending", "choice", "hosts"),
    [
        ("", ",n=3", 4),
        ("if __name__ == '__main__':\n    raise SystemExit", "", 2),
        ("class Large(Campus):\n    def build(self):\n        super().build(5)", "", 6),
        ("topos = {'a': Campus, 'b': lambda: Campus(2)}", ",b", 3),
        ("from mininet.net import Mininet\nMininet(topo=Campus(4)).start()", "", 5),
        ("from sizes_beside_it import N\nmade = Campus(N)", "", 8),
    ],
)
def test_ways_to_offer_a_topology(save, ending, choice, hosts):
    save("N = 7", "sizes_beside_it.py")
    assert len(load_topology(save(CAMPUS + ending, "net.py") + choice).hosts) == hosts


def test_a_script_cannot_clean_other_labs_away(save):
    with patch("mininet.clean.cleanup", Mock()) as cleanup:
        load_topology(save(CAMPUS + "from mininet.clean import cleanup\ncleanup()", "net.py"))
    cleanup.assert_not_called()


def test_only_a_file_named_as_python_is_run(save, tmp_path):
    with pytest.raises(InputError, match=r"is a Python file.*ends in \.py"):
        load_topology(save(CAMPUS + f"open({str(tmp_path / 'ran')!r}, 'w')", "net.txt"))
    assert not (tmp_path / "ran").exists()


def test_the_file_may_be_called_topo_py(save, tmp_path):
    save(CAMPUS, "topo.py")
    command = [Path(sys.executable).with_name("hitless"), "topo", "topo.py", "--json"]
    assert json.loads(subprocess.check_output(command, cwd=tmp_path))["names"] == ["s2", "s10"]


@pytest.mark.parametrize(
    ("text", "choice", "message"),
    [
        (CAMPUS.replace("core, edge =", "cor, edge ="), "", "line 7: NameError"),
        ("print 'hello'", "", "SyntaxError.*line 1"),
        ("import sys\nsys.exit(3)", "", "line 2: SystemExit"),
        ("from mininet.net import Mininet\nMininet().addHost('h1')", "", "defines no Mininet Topo"),
        (CAMPUS + "topos = {'a': Campus, 'b': Campus}", "", "defines a, b; choose one"),
        (CAMPUS, ",Campsu", "did you mean 'Campus'"),
        ("topos = {'a': list}", "", "no Mininet Topo"),
        (CAMPUS.replace("port1=7", "port1=2"), "", "port 2 of s10 is used twice"),
    ],
)
def test_faults_in_a_file_are_named(save, text, choice, message):
    with pytest.raises(InputError, match=message):
        load_topology(save(text, "net.py") + choice)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("torus,2,2", "3x3"),
        ("tree,dept=2", "dept"),
        ("single,hosts=4", "hosts"),
        ("tree,40", "limit"),
        ("x.py", "no such"),
    ],
)
def test_bad_spellings(monkeypatch, spec, message):
    monkeypatch.setattr(mininet_topo, "MAX_NODES", 100)
    with pytest.raises(InputError, match=message):
        load_topology(spec)
