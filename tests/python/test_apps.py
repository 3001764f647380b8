"""An app in a running controller, and files that are no app."""

import asyncio
import json

import pytest
from scapy.layers.inet import IP, UDP

import hitless
from controller.apps.loading import load_app
from controller.settings import MODES
from controller.setup.policy import Policy
from tests.live.support import FAST, SLOW, diamond
from tests.sim.lab import simulated, virtual
from topo.errors import InputError

# Its name and its neighbour's are those of Hitless's own packages.
APP = """
import json, time
import hitless
from topo import LONG_WAY

class Mine(hitless.App):
    def __init__(self):
        self.hosts = self.flows = "names that the app has taken for itself"

    def on_start(self):
        time.sleep(0.2)
        print("started with", len(self.links()), "links")

    def tell(self, kind, *words):
        print("heard", json.dumps([kind, *words]))

    def on_switch(self, switch):
        self.tell("switch", switch["name"], switch["state"], switch["drained"])

    def on_link(self, link):
        self.tell("link", link["a"], link["b"], link["state"])

    def on_host(self, host):
        self.tell("host", host["name"], host["switch"])

    def on_flow(self, flow):
        self.tell("flow", flow["src"], flow["dst"], flow["path"])
        if (flow["src"], flow["dst"]) == ("h2", "h3") and self.path("h2", "h3") == ["s2", "s3"]:
            self.tell("moved", self.move("h2", "h3", ["s1", "s4"])["guarantees"])
            self.packet_out("s2", 1, bytes(12) + b"\\x12\\x34from the app")

    def choose_path(self, src, dst, path):
        self.tell("asked", src, dst)
        if (src, dst) == ("h3", "h4"):
            return self.divide()
        return {("h1", "h2"): LONG_WAY, ("h4", "h1"): False, ("h1", "h3"): ["s3"]}.get((src, dst))

    def divide(self):
        return 1 / 0
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("app")
    (folder / "controller.py").write_text(APP)
    (folder / "topo.py").write_text("LONG_WAY = ['s4', 's3']")
    with hitless.Lab("ring:4", app=folder / "controller.py", backend="memory") as lab:
        yield lab


def heard(lab, kind):
    said = [json.loads(line[6:]) for line in lab.log().splitlines() if line.startswith("heard ")]
    return [words for first, *words in said if first == kind]


def test_it_has_started_and_heard_of_the_network_when_the_lab_opens(lab):
    assert lab.log().index("started with 4 links") < lab.log().index("heard")
    assert heard(lab, "switch") == [[f"s{n}", "up", False] for n in (1, 2, 3, 4)]
    assert heard(lab, "host") == [[f"h{n}", f"s{n}"] for n in (1, 2, 3, 4)]
    assert len(heard(lab, "link")) == 4


def test_it_chooses_each_directions_path(lab):
    assert lab.ping("h1", "h2")
    lab.wait_until(lambda: ["h2", "h1", ["s2", "s1"]] in heard(lab, "flow"))
    assert [path for *ends, path in heard(lab, "flow") if ends == ["h1", "h2"]] == [["s1", "s4", "s3", "s2"]]


def test_no_packet_of_a_refused_flow_arrives_even_while_its_reverse_is_set_up(lab):
    for number in range(10):
        lab.send("h1", IP(dst=lab.ip("h4")) / UDP(dport=7000 + number))
        lab.send("h4", IP(dst=lab.ip("h1")) / UDP(dport=7000 + number))
    for number in range(10):
        lab.expect("h4", UDP(dport=7000 + number))
    lab.expect_none("h1", IP(src=lab.ip("h4")), timeout=0.2)
    assert lab.path("h4", "h1") is None and lab.path("h1", "h4") == ["s1", "s4"]
    assert heard(lab, "asked").count(["h4", "h1"]) < 10


def test_its_moves_are_verified_and_its_packets_are_sent(lab):
    assert lab.ping("h2", "h3")
    lab.expect("h2", lambda packet: packet.type == 0x1234 and bytes(packet.payload).startswith(b"from the app"))
    assert lab.path("h2", "h3") == ["s2", "s1", "s4", "s3"]
    assert "order" in " ".join(heard(lab, "moved")[0][0])


def test_forwarding_goes_on_when_it_raises_or_chooses_no_path(lab):
    assert lab.ping("h3", "h4") and lab.ping("h1", "h3")
    trace = lab.log().partition("the app's choose_path raised ZeroDivisionError")[2].partition("\nZeroDivision")[0]
    files = [line.split(", ") for line in trace.splitlines() if line.startswith("  File")]
    assert [(file.endswith('/controller.py"'), where) for file, _, where in files] == [
        (True, "in choose_path"),
        (True, "in divide"),
    ]
    assert "choose_path for h1>h3: no link is up between s1 and s3; the flow takes s1," in lab.log()


def test_it_hears_of_drains_and_failures(lab):
    lab.drain("s3")
    lab.fail_link("s1", "s2")
    lab.wait_until(lambda: ["s3", "up", True] in heard(lab, "switch") and ["s1", "s2", "down"] in heard(lab, "link"))


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("x = (", r"app.py, line 2: '\(' was never closed"),
        ("\nimport nowhere", "app.py, line 3: ModuleNotFoundError: No module named 'nowhere'"),
        ("raise SystemExit(3)", "line 2: SystemExit: 3"),
        ("class A: pass", "one subclass of hitless.App, but it has none"),
        ("class A(App): pass\nclass B(A): pass\nclass C(App): pass", "but it has B and C"),
        ("class A(App):\n  async def on_flow(self, flow): pass", "on_flow must be a plain `def`"),
        ("class A(App):\n  def __init__(self): self.flows()", "line 3: .*do this in on_start"),
    ],
)
def test_a_file_that_is_no_app_is_refused_with_its_line(tmp_path, monkeypatch, source, said):
    monkeypatch.syspath_prepend(tmp_path)  # so that sys.path is put back
    (tmp_path / "app.py").write_text(f"from hitless import App\n{source}")
    with pytest.raises(InputError, match=said):
        load_app(tmp_path / "app.py")


@pytest.mark.parametrize("setup", MODES)
def test_every_mode_of_setup_obeys_a_slow_choice(setup):
    async def choose(src, dst, proposed):
        await asyncio.sleep(0.3)
        return {("a", "d"): SLOW, ("d", "a"): FAST[::-1]}.get((src.switch, dst.switch))

    @virtual
    async def check():
        async with simulated(diamond(5, hosts="adb"), setup=setup) as (net, controller):
            controller.installer.policy = Policy(choose, controller.paths, controller.metrics, controller.tasks)
            assert await net.ping("h1", "h2", timeout=3) and not await net.ping("h1", "h3")
            assert [flow.path for flow in controller.state.flows.values()] == [SLOW, FAST[::-1]]
            assert controller.metrics.discarded_from["a"] == {"refused_by_app": 1}

    check()
