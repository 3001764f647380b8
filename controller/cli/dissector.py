"""Makes the Wireshark plug-in. Its numbers and headers come from the P4 program, so that the two cannot disagree."""

import json
import re
from pathlib import Path
from string import Template

from controller.network import frames
from controller.p4rt.compiler import shipped

CONSTANTS = "LABEL_PREFIX FABRIC_BROADCAST_PREFIX GROUP_PREFIX OTHER_GROUP MARKER_PREFIX BYPASS_MARK ETHER_SIGNAL"
# What follows each kind of signal. The switches do not read a probe, so the program has no header for it.
HEADERS = {
    "heartbeat": ("HEARTBEAT",),
    "marker": ("MARKER", "TOKEN", "OWN_TOKEN"),
    "hello": ("ECHO_REQUEST", "ECHO_REPLY", "QUERY", "REPLY", "TURNED", "UNANSWERED", "NUDGE"),
}


def plug_in() -> str:
    source = "".join(file.read_text() for file in sorted((shipped("p4src") / "include").glob("*.p4")))
    constants = dict(re.findall(r"^const \S+ (\w+) = (\w+);", source, re.MULTILINE))
    types = json.loads((shipped("build") / "fabric.json").read_bytes())["header_types"]
    members = {kind["name"].removeprefix("fabric_"): kind["fields"] for kind in types}
    program = {
        **{name: int(constants[name], 0) for name in CONSTANTS.split()},
        "fabric_mac": frames.mac_text(int(constants["FABRIC_MAC"], 0)),
        "nonce_bytes": frames.NONCE_BYTES,
        **{name: enum(source, name) for name in ("Signal", "Outcome")},
        "header_of": {kind: header for header, kinds in HEADERS.items() for kind in kinds},
        "headers": {
            header: [[name, bits // 8] for name, bits, *_ in members[f"{header}_h"] if name != "kind"]
            for header in HEADERS
        },
    }
    table = "".join(f"    {name} = {_lua(value)},\n" for name, value in program.items())
    return Template(Path(__file__).with_suffix(".lua").read_text()).substitute(program=f"{{\n{table}}}")


def enum(source: str, name: str) -> dict[int, str]:
    body = source.partition(f"> {name} {{")[2].partition("}")[0]
    return {int(number): member for member, number in re.findall(r"(\w+) = (\d+)", body)}


def _lua(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"[{_lua(key)}] = {_lua(item)}" for key, item in value.items()) + "}"
    return "{" + ", ".join(map(_lua, value)) + "}" if isinstance(value, list) else json.dumps(value)
