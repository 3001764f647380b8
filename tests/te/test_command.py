import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from controller.cli.main import build_app
from controller.plan.files import update_from_json
from tests.te.cases import peak_of
from topo.errors import InputError

LINKS = "a,b,mbps,delay_ms\na,b,10,1\nb,d,10,1\na,c,10,2\nc,d,10,2\nx,y,10,1\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "traffic.csv").write_text("src,dst,mbps\na,d,7\na,b,6\n")


def run(arguments):
    return CliRunner().invoke(build_app(), ["optimize", *arguments.split()], catch_exceptions=False).stdout


def hitless(arguments, stdin=None):
    command = [sys.executable, "-c", "from controller.cli.main import main; main()", *arguments.split()]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True)


def write(name, content):
    with open(name, "w") as file:
        file.write(content if isinstance(content, str) else json.dumps(content))


def test_the_report():
    document = json.loads(run("links.csv traffic.csv --json --deadline 500ms --write-ms 1,3"))
    report = document["report"]
    assert [flow["new"] for flow in document["flows"]] == [list("acd"), list("ab")]
    assert (report["before"]["peak"], report["after"]["peak"]) == pytest.approx((1.3, 0.7))
    assert (report["lower_bound"], report["gap"]) == pytest.approx((0.7, 0))  # the larger flow alone forces it
    assert (report["moved"], report["expected_seconds"], report["deadline_seconds"]) == (1, 0.003, 0.5)
    # Ten directed links: 0.7, 0.7, 0.6 and seven idle ones, about a mean of 0.2.
    assert report["after"]["spread"] == pytest.approx(((2 * 0.5**2 + 0.4**2 + 7 * 0.2**2) / 9) ** 0.5)
    assert "1 of 2 flows moved" in run("links.csv traffic.csv")


def test_the_output_pipes_into_plan_without_a_warning():
    write("links.csv", LINKS.removesuffix("x,y,10,1\n"))
    optimized = hitless("optimize links.csv - --json", "src,dst,mbps\na,d,7\na,b,6\n")
    planned = hitless("plan - --json", optimized.stdout)
    assert "warning" not in optimized.stderr + planned.stderr
    assert "congestion-free" in json.loads(planned.stdout)["guarantees"]


def test_flows_start_on_the_old_paths_of_an_update():
    links = [{"a": a, "b": b, "mbps": 10} for a, b in ("ab", "bd", "ac", "cd")]
    flows = [{"name": name, "mbps": 6, "old": list("acd"), "new": list("abd")} for name in "fg"]
    write("update.json", {"links": links, "flows": flows})
    piped = hitless("optimize links.csv - --json", json.dumps({"flows": flows})).stdout
    for output in (run("update.json --json"), run("links.csv update.json --json"), piped):
        document = json.loads(output)
        assert document["report"]["before"]["bottleneck"] == ["a", "c"]
        assert sorted(flow["new"] for flow in document["flows"]) == [list("abd"), list("acd")]


def test_sndlib_brings_its_own_traffic_and_auto_comes_within_one_percent(caplog):
    document = json.loads(run("sndlib:abilene --peak 0.5 --json"))
    report = document["report"]
    assert "15 of the links have no capacity" in caplog.text
    assert (report["flows"], report["before"]["peak"]) == (132, pytest.approx(0.5))
    assert report["lower_bound"] <= peak_of(update_from_json(document)) <= 1.01 * report["lower_bound"]


def test_domains_are_made_or_read_from_the_file():
    text = run("sndlib:abilene --peak 0.5 --capacity 10G --domains 2 --method tlr")
    assert all(word in text for word in ("Φ", "one controller", "requests", "rules", "polling", "synchronisation"))
    switches = {name: {"domain": "west" if name in "ab" else "east"} for name in "abcd"}
    write(
        "net.json",
        {"links": [{"a": a, "b": b, "mbps": 100} for a, b in ("ab", "bd", "ac", "cd")], "switches": switches},
    )
    options = "--method dfa --iterations 2 --alpha 1 --message-kbps 1000,0,0,0 --controller-mbps 4 --json"
    report = json.loads(run(f"net.json traffic.csv {options}"))["report"]
    assert report["after"]["controller_mbps"] == {"west": 2, "east": 1}
    assert report["after"]["phi"] == pytest.approx((2 - 1) / 4)


def test_traffic_that_cannot_fit_is_reported_with_its_bottleneck(caplog):
    write("much.csv", "src,dst,mbps\nx,y,15\n")
    assert json.loads(run("links.csv much.csv --json"))["report"]["fits"] is False
    assert "cannot fit: its bottleneck, x -> y, is offered 150.0%" in caplog.text


def test_the_plot(tmp_path):
    run("links.csv traffic.csv --plot routes.png")
    assert (tmp_path / "routes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("row", "message"),
    [("a,q,1", "no switch named 'q'"), ("a,d,-1", "negative"), ("a,d,", "missing"), ("a,x,1", "no path leads")],
)
def test_a_bad_demand_names_its_row(row, message):
    write("bad.csv", f"src,dst,mbps\na,b,1\n{row}\n")
    with pytest.raises(InputError, match=f"bad.csv, line 3.*{message}"):
        run("links.csv bad.csv")


@pytest.mark.parametrize(
    ("old", "message"), [("ad", "no link between a and d"), ("aq", "no switch named 'q'"), ("aba", "twice")]
)
def test_a_bad_path_names_its_flow(old, message):
    write("update.json", {"flows": [{"name": "f", "old": list(old), "new": list(old)}]})
    with pytest.raises(InputError, match=f"flow f: .*{message}"):
        run("links.csv update.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "comes with no traffic"),
        ("absent.csv", "cannot read absent.csv"),
        ("traffic.csv --deadline soon", "--deadline"),
        ("traffic.csv --method dfa", "needs domains"),
        ("traffic.csv --domains 9", "cannot make 9 domains"),
        ("traffic.csv --lambda nan", "--lambda"),
        ("traffic.csv --peak 0", "--peak"),
        ("traffic.csv --write-ms 5", "--write-ms needs 2 numbers"),
        ("traffic.csv --plot routes.doc", "must end in"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        run(f"links.csv {arguments}")


@pytest.mark.filterwarnings("error")
def test_absurd_rates_give_an_answer_or_a_message():
    write("faint.csv", "src,dst,mbps\na,d,1e-315\na,b,1e-315\n")
    assert json.loads(run("links.csv faint.csv --method emcf --json"))["report"]["fits"]
    for arguments in ("faint.csv --peak 0.5", "traffic.csv --peak 1e300"):
        with pytest.raises(InputError, match=r"no traffic|--peak must be"):
            run(f"links.csv {arguments}")
