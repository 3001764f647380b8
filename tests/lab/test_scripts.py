"""Users' own Mininet scripts: under `hitless lab`, and under plain Python with `hitless.mininet`."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import hitless
from tests.conftest import available
from topo import mininet_compat
from topo.lab import best_backend, why_unavailable
from topo.lab.processes import free_port

pytestmark = pytest.mark.skipif(bool(why_unavailable("embedded")), reason=str(why_unavailable("embedded")))

ALONE = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh", "-c"]
CAMPUS = """
import sys
from mininet.cli import CLI
from mininet.link import TCLink
from mininet.net import Mininet
from mininet.node import Node, OVSKernelSwitch, RemoteController
from mininet.topo import Topo

class Router(Node):
    def config(self, **params):
        super().config(**params)
        self.cmd("sysctl net.ipv4.ip_forward=1")

class Campus(Topo):
    def build(self, hosts=1):
        s1, s2, s3 = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
        self.addLink(s1, s2, bw=20, delay="1ms", enable_ecn=True)
        self.addLink(s1, s2, bw=30)
        self.addNode("r1", cls=Router, ip="10.1.0.1/24")
        self.addLink("r1", s2)
        self.addLink("r1", s3, params1={"ip": "10.2.0.1/24"})
        self.addLink(self.addHost("far", ip="10.2.0.9/24", defaultRoute="via 10.2.0.1"), s3)
        for n in range(1, hosts + 1):
            self.addLink(self.addHost(f"h{n}", ip=f"10.1.0.1{n}/24", defaultRoute="via 10.1.0.1"), s1)

class Mine(CLI):
    def do_greet(self, line):
        print("hello,", line)

if __name__ == "__main__":
    net = Mininet(Campus(int(sys.argv[2])), switch=OVSKernelSwitch, controller=RemoteController, link=TCLink)
    net.start()
    print("lost before the prompt:", net.pingAll())
    Mine(net)
    net.stop()
    sys.exit(7)
"""
GROWING = """
from hitless.mininet import Controller, Link, Switch
import functools, sys, hitless
from mininet.net import Mininet

net = Mininet(switch=functools.partial(Switch, backend=sys.argv[1]), controller=Controller, link=Link)
controller = net.addController()
h1, s1 = net.addHost("h1"), net.addSwitch("s1")
net.addLink(h1, s1)
net.start()
h2, late = net.addHost("h2"), net.addSwitch("late")
net.addLink(late, s1, bw=5), net.addLink(h2, late)
late.start([controller])
h2.configDefault()
assert net.pingAll() == 0
assert hitless.connect(controller.api).path("h1", "h2") == ["s1", "late"]
net.configLinkStatus("late", "s1", "down")
assert net.ping([h1, h2], timeout=0.1) == 100
net.stop()
"""
RANDOM_TOPO = """
import json, random, sys
from mininet.link import TCIntf, TCLink
from mininet.node import Node, Switch
from mininet.topo import Topo

class Router(Node):
    def config(self, **params):
        super().config(**params)
        self.cmd("sysctl net.ipv4.ip_forward=1; ip route add blackhole 192.0.2.0/24")

class Drawn(Topo):
    def build(self, seed):
        rng = random.Random(seed)
        switches = [self.addSwitch(f"s{n}") for n in range(1, rng.randint(2, 3))]
        hosts = [self.addHost(f"h{n}", **rng.choice([
            {}, {"ip": f"10.{n}.0.2/24", "defaultRoute": f"via 10.{n}.0.1"}, {"cls": Router},
            {"mac": f"02:00:00:00:07:0{n}"}
        ])) for n in range(1, rng.randint(3, 6))]
        pairs = [(host, rng.choice(switches)) for host in hosts]
        for n, (a, b) in enumerate(pairs + [rng.sample(hosts + switches, 2) for _ in range(rng.randint(2, 5))]):
            settings = {"bw": rng.randint(1, 900), "delay": f"{rng.randint(1, 9)}ms", "jitter": "200us"}
            settings |= {"loss": rng.randint(1, 30), "max_queue_size": rng.randint(5, 99)}
            options = dict(rng.sample(sorted(settings.items()), rng.randint(0, 5)))
            if a in hosts and n >= len(pairs):
                options |= rng.choice([{}, {"params1": {"ip": f"172.16.{n}.1/24"}}, {"intfName1": f"up{n}"}])
            self.addLink(a, b, **options)

def settings(intf):
    if hasattr(intf, "sends"):
        shape = intf.sends.shape
        return [shape.mbps, shape.delay_ms, shape.jitter_ms, shape.loss, shape.queue]
    given = [intf.params.get(key) for key in ("bw", "delay", "jitter", "loss", "max_queue_size")]
    return [{"ms": 1, "us": 0.001}[x[-2:]] * int(x[:-2]) if isinstance(x, str) else x for x in given]

def seen(host):
    def ask(what):
        return json.loads(host.pexec(f"ip -j {what}")[0])
    interfaces = {
        each["ifname"]: [each["mtu"], "UP" in each["flags"], [a for a in each["addr_info"] if a["family"] == "inet"]]
        for each in ask("address")
    }
    mac = "mac" in host.params and ask(f"link show {host.defaultIntf()}")[0]["address"]
    return [type(host).__name__, interfaces, ask("route"), mac, host.cmd("sysctl net.ipv4.ip_forward")]

from mininet.net import Mininet
TCIntf.tc = lambda *_: ""  # plain Mininet needs netem; what it would be told is compared instead
for seed in range(int(sys.argv[1])):
    net = Mininet(Drawn(seed), link=TCLink, controller=None, **({"switch": Switch} if sys.argv[2:] else {}))
    if not sys.argv[2:]:
        net.start()
    links = [[[i.node.name, i.name, i.node.ports[i], settings(i)] for i in (k.intf1, k.intf2)] for k in net.links]
    print(json.dumps([{h.name: seen(h) for h in net.hosts}, [s.intfNames() for s in net.switches], links]))
    net.stop()
"""


UPLINKS = """
import sys
from mininet.link import Intf
from mininet.net import Mininet
from mininet.topo import SingleSwitchTopo

net = Mininet(SingleSwitchTopo(1))
net.addNAT().configDefault()
Intf(sys.argv[1], node=net["s1"])
net.start()
"""
# The machine has a card with a neighbour in the lab's subnet, and an uplink to a server that has no route to the lab.
MACHINE = """
set -e
mount -t sysfs sysfs /sys; mount -t tmpfs none /run; ip link set lo up; ip netns add outside
ip link add card type veth peer name far netns outside; ip -n outside address add 10.0.0.77/24 dev far
ip -n outside link set far up
ip netns add server; ip link add uplink up type veth peer name far netns server
ip address add 192.0.2.1/24 dev uplink; ip -n server address add 192.0.2.2/24 dev far; ip -n server link set far up
state() { ip -br link | cut -d@ -f1; ip link show card | grep -o NOARP || true; iptables -S; iptables -t nat -S; }
before=$(state)
printf 'h1 ping -c1 -W10 %s\\n' 192.0.2.2 10.0.0.77 | "$@"
for _ in $(seq 100); do [ "$(state)" = "$before" ] && exit; sleep 0.05; done
state; exit 1
"""


def lab(folder, text, *arguments, commands=""):
    (folder / "topo.py").write_text(text)
    command = [sys.executable, "-P", "-m", "hitless", "lab", "topo.py", *arguments]
    env = {**os.environ, "HITLESS_API": f"127.0.0.1:{free_port()}"}
    done = subprocess.run(command, input=textwrap.dedent(commands), cwd=folder, env=env, capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    return done


def python(folder, text, *arguments):
    """In namespaces of its own, so that the machine's interfaces are left alone."""
    (folder / "mine.py").write_text(text)
    start = (
        'mount -t sysfs sysfs /sys; ip link set lo up; "$@" && ! ip -o link | grep -vw lo >&2'  # and nothing is left
    )
    harmless = "import hitless.mininet, mininet.net; mininet.net.Mininet.inited = True; exec(open('mine.py').read())"
    command = [*ALONE, start, "sh", sys.executable, "-c", harmless, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(params=["embedded", "bmv2"])
def kind(request, full):
    if request.param != best_backend() and not full:
        pytest.skip("needs --full")
    return available(request.param)


@pytest.fixture
def long(full):
    if not full:
        pytest.skip("needs --full")


def test_an_unchanged_script_gets_its_network_its_arguments_and_its_prompt(kind, tmp_path):
    port = free_port()
    fetch = f"import socket; print(socket.create_connection(('127.0.0.1', {port})).makefile().read())"
    serve = "import os, socket; s = socket.create_server(('', 80)); os.fork() or s.accept()[0].send(b'from' + b' far')"
    commands = f"""
        greet you
        h2 ping -c1 -W10 far
        h1 ip -o address show h1-eth0 && ip link show eth0 && ifconfig eth0 && sysctl net.ipv4.conf.eth0.forwarding
        link s1 s2 bw=7
        py net.linksBetween(s1, s2)[0].intf1.config(delay="40ms", bw=6)
        link s1:2 s2 delay=40ms
        links
        sh hitless show links --json > links.json
        sh hitless exec h1 'ping -c1 -W10 r1 > ping.txt'; hitless exec far sh -c 'exit 5'; echo status $?
        far {sys.executable} -c "{serve}"
        sh {sys.executable} -c "{fetch}"
        px s1.cmd("ovs-ofctl add-flow s1 actions=drop")
        py s1.dpctl("dump-flows")
        link s1 s2 loss=101
    """
    options = "--switch", kind, "--ipv6", "--forward", f"{port}:far:80", "--", "--hosts", "2"
    done = lab(tmp_path, CAMPUS, *options, commands=commands)
    assert done.returncode == 7, done.stderr
    for expected in (
        "lost before the prompt: 0",
        "hello, you",
        "ttl=63",
        "inet6 fd00::",
        "10.1.0.11  netmask",
        "status 5",
        "from far",
    ):
        assert expected in done.stdout
    assert "(up) there: bw=6 delay=40ms; back: bw=7 delay=1ms" in done.stdout
    assert float((tmp_path / "ping.txt").read_text().split("time=")[1].split()[0]) >= 41
    links = json.loads((tmp_path / "links.json").read_text())
    assert [(link["mbps"], link["state"]) for link in links] == [(6, "up"), (7, "up")]
    named = ["3 switches, 2 links, 4 hosts", "OpenFlow controller c0", "enable_ecn"]
    for expected in (*named, "refused `ovs-ofctl`", "s1.dpctl needs OpenFlow", "'101' is not a percentage"):
        assert done.stderr.count(expected) == 1, expected
    assert "exited with" not in done.stderr


def test_the_classes_work_under_plain_python_and_the_network_can_grow(kind, tmp_path):
    python(tmp_path, GROWING, kind)


def test_random_topos_are_what_plain_mininet_builds(long, tmp_path):
    seeds = "40"
    ours = lab(tmp_path, RANDOM_TOPO, "--no-controller", "--", seeds)
    assert ours.returncode == 0, ours.stderr
    built = [json.loads(line) for line in ours.stdout.splitlines()]
    assert built == [json.loads(line) for line in python(tmp_path, RANDOM_TOPO, seeds, "plain").splitlines()]
    assert len(built) == int(seeds)


def test_a_lab_in_python_has_the_files_router_and_runs_commands(long, tmp_path):
    (tmp_path / "campus.py").write_text(CAMPUS)
    with hitless.Lab(f"{tmp_path}/campus.py,Campus,hosts=2") as network:
        assert "ttl=63" in network.run("h2", "ping -c1 -W10 far").stdout
        done = network.run("h1", ["sh", "-c", "pwd; echo no >&2; sleep 100 & exit 3"])
        assert (done.returncode, done.stdout, done.stderr) == (3, f"{Path.cwd()}\n", "no\n")
        with pytest.raises(hitless.HitlessError, match="stopped after"):
            network.run("h1", "sleep 100", timeout=0.1)
        network.set_link("far", "s3", loss=100)
        assert network.ping("r1", "far", timeout=0.1) is None
        network.set_link("far", "s3", loss=0)
        assert network.pingall() == []


ONE_SWITCH = """from mininet.net import Mininet
from mininet.topo import SingleSwitchTopo, Topo
net = Mininet(SingleSwitchTopo(2))
"""
NO_HOSTS = "from mininet.topo import Topo\nclass T(Topo):\n def build(self): self.addSwitch('a')\n"


@pytest.mark.parametrize(
    ("text", "status", "said"),
    [
        (ONE_SWITCH + "net.start(); print('first'); net.stop(); print('last')", 0, "first\nprompt\nlast\n"),
        (ONE_SWITCH + "print('never started')", 0, "never started\nprompt\n"),
        (ONE_SWITCH + "try: net.start(); 1 / 0\nfinally: net.stop()", 1, "topo.py, line 4: ZeroDivisionError"),
        (ONE_SWITCH + "net.addLink('h1', 's1', port2=255)", 2, "line 4: s1 cannot use port 255"),
        (NO_HOSTS, 0, "1 switch, 0 links, 1 host"),
        (NO_HOSTS + "if __name__ == '__main__': raise SystemExit('usage')", 0, "so its Topo is taken"),
        (NO_HOSTS + "if __name__ == '__main__': raise SystemExit", 0, "ended with 0 before it made a network"),
        ("print('hello'", 2, "SyntaxError"),
        ("x = 1", 2, "makes no Mininet network"),
    ],
)
def test_how_a_script_may_end(long, tmp_path, text, status, said):
    done = lab(tmp_path, text, "--no-controller", commands="sh echo prompt")
    assert done.returncode == status and said in done.stdout + done.stderr
    assert ("prompt" in done.stdout) == (status == 0)


def test_a_nat_and_a_card_lead_outside_only_on_the_machine(long, tmp_path):
    if not shutil.which("iptables"):
        pytest.skip("iptables is not on PATH")
    (tmp_path / "topo.py").write_text(UPLINKS)

    def run(*options):
        ours = [sys.executable, "-P", "-m", "hitless", "lab", "topo.py", *options, "--", "card"]
        return subprocess.run([*ALONE, MACHINE, "sh", *ours], cwd=tmp_path, capture_output=True, text=True)

    done = run("--on-the-machine")
    assert done.returncode == 0 and done.stdout.count("1 received") == 2, done.stdout + done.stderr
    assert "warning" not in done.stderr
    done = run()
    assert done.returncode == 1
    for said in "card is an interface of the machine", "nat0 leads nowhere", "s1 has the port card":
        assert re.search(f"{said}.* only with --on-the-machine", done.stderr), done.stderr


def test_the_machines_mininet_is_taken_only_if_it_is_newer(tmp_path):
    def release(version):
        (tmp_path / "net.py").write_text(f'VERSION = "{version}"')
        return mininet_compat._release(str(tmp_path / "__init__.py"))

    releases = [release(version) for version in ("unknown", "2.2.2", "2.3.0.dev6", "2.3.0", "2.3.1b4", "2.10.0")]
    assert releases == sorted(set(releases)) and releases[0] == mininet_compat._release("")
    ask = "import logging, hitless.mininet, mininet; print(mininet.__file__, logging.getLogger('new').handlers)"
    taken, handlers = subprocess.check_output([sys.executable, "-c", ask], text=True).split()
    assert mininet_compat._release(taken) >= mininet_compat._release(mininet_compat._of_the_machine())
    assert handlers == "[]"


def test_a_controller_that_is_a_host_has_its_namespace_and_its_address(long, tmp_path):
    script = """from mininet.node import Controller
c9 = net.addHost("c9", cls=Controller, inNamespace=True, ip="10.0.0.9/8", command="pox")
net.addLink(c9, "s1"); c9.configDefault(); net.start()"""
    done = lab(tmp_path, ONE_SWITCH + script, commands="h1 ping -c1 -W10 10.0.0.9\nc9 ! ip link show s1-eth1")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "the command of the controller c9 is not run" in done.stderr


def test_a_switch_that_is_started_alone_runs_before_the_next_command(long, tmp_path):
    script = "net.addSwitch('idle'); net['s1'].start([]); print('lost', net.pingAll())"
    assert "lost 0" in lab(tmp_path, ONE_SWITCH + script).stdout
