import hashlib
import json
import re
import shutil
from pathlib import Path

import pytest

from controller.network import frames, rules
from controller.p4rt.compiler import build_of, can_compile, is_sealed
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import default_build
from controller.update.holds import FORKS, HOLDS, LARGEST_HELD_BYTES, SLOTS
from controller.update.markers import HOOK_PADDING_BYTES
from topo.errors import InputError
from topo.inventory import CPU_PORT

ROOT = Path(__file__).parents[2]


def test_build_is_what_p4c_made_of_todays_sources():
    lines = (ROOT / "build/digests.sha256").read_text().splitlines()
    recorded = {name: digest for digest, name in map(str.split, lines)}
    files = [*ROOT.glob("p4src/**/*.p4"), *ROOT.glob("build/fabric.*")]
    present = {str(path.relative_to(ROOT)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    assert recorded == present, "build/ is older than p4src/, or was edited: run `make build`"


@pytest.mark.parametrize(
    "source", [*ROOT.glob("hitless/starter/*.p4"), *ROOT.glob("examples/*/*.p4")], ids=lambda p: p.stem
)
def test_a_projects_build_is_what_p4c_made_of_todays_sources(source, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert can_compile(source) and is_sealed(build_of(source)), "it is stale: run `make build`"


def test_the_controller_and_the_program_agree_on_their_numbers():
    source = "".join(path.read_text() for path in ROOT.glob("p4src/include/*.p4"))
    constants = {name: int(value, 0) for name, value in re.findall(r"const \S+ (\w+) = (\d\w*)", source)}
    assert (constants["HOLDS"], constants["SLOTS"], constants["CPU_PORT"]) == (HOLDS, SLOTS, CPU_PORT)
    assert (constants["FABRIC_FORKS"], constants["DROP_REASONS"]) == (FORKS, len(rules.DROP_REASONS))
    assert (constants["MARKER_PREFIX"], constants["LINKS_GROUP"]) == (frames.MARKER_PREFIX, rules.LINKS_GROUP)
    assert constants["LARGEST_PARKED_BYTES"] == LARGEST_HELD_BYTES
    assert constants["HOOK_PADDING_BYTES"] == HOOK_PADDING_BYTES
    assert f"MARKER_PADDING_BITS = 8 * ({len(frames.MARKER_PADDING)} + " in source
    assert [rules.SESSION_PORTS[constants["FIRST_TOKEN_SESSION"] + thread] % 4 for thread in range(4)] == [0, 1, 2, 3]
    assert rules.SESSION_PORTS[constants["CONTROLLER_SESSION"]] == CPU_PORT


def test_only_tables_that_can_have_entries_are_given_room_for_them():
    def sizes(program):
        return {t["name"]: (t["max_size"], bool(t["key"])) for each in program["pipelines"] for t in each["tables"]}

    built, sent = sizes(json.loads(default_build().read_bytes())), sizes(json.loads(Pipeline().program))
    assert sent == {name: (size if keyed else 1, keyed) for name, (size, keyed) in built.items()} != built


def test_a_users_build_is_told_all_that_it_lacks(tmp_path):
    shutil.copy(default_build(), tmp_path / "mine.json")
    with pytest.raises(InputError, match=r"no P4Info beside .* --p4runtime-files"):
        Pipeline(tmp_path / "mine.json")
    p4info = default_build().with_name("fabric.p4info.txtpb").read_text()
    for old, new in [(".holds", ".keeps"), ('.deliver"', '.hand_over"'), ('name: "kbps"', 'name: "mbps"')]:
        p4info = p4info.replace(old, new)
    (tmp_path / "mine.p4.p4info.txt").write_text(p4info)
    with pytest.raises(InputError, match=r"the table holds; the action throttle\(kbps\).*; the action deliver$"):
        Pipeline(tmp_path)
    (tmp_path / "mine.json").write_text(json.dumps({"links": []}))
    with pytest.raises(InputError, match="not the JSON that p4c makes"):
        Pipeline(tmp_path / "mine.json")
