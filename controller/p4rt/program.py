"""Any compiled P4 program: p4c's JSON for BMv2, and its P4Info."""

import functools
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from finsy.proto import p4i, p4r
from google.protobuf import text_format

from controller.p4rt import passes
from controller.p4rt.compiler import build_of, shipped
from controller.p4rt.schema import LISTED, Schema
from topo.errors import InputError
from topo.formats.text import check_json_size, read_text
from topo.p4runtime import bmv2_json


def default_build() -> Path:
    return shipped("build") / "fabric.json"


class Program:
    def __init__(self, path: Path) -> None:
        """`path` is P4 source, p4c's JSON, or a folder with one such JSON. The P4Info lies beside the JSON."""
        self.path = _find_program(path)
        self._text, program = _read_program(self.path)
        self.p4info = read_p4info(self.path)
        _unload_listed_entries(program, self.p4info)
        digest = hashlib.sha256(_compact(program) + self.p4info.SerializeToString(deterministic=True)).digest()
        self.cookie = int.from_bytes(digest[:8])
        # What follows is the same for equal programs, so the cookie leaves it out.
        if passes.is_due(program):
            passes.rewrite(program)
        _shrink_keyless_tables(program)
        self.program = _compact(program)

    @functools.cached_property
    def with_sources(self) -> bytes:
        """The same program with its lines of P4, for traces. It names no folder of this machine."""
        program = json.loads(self._text, object_hook=_short_source)
        _unload_listed_entries(program, self.p4info)
        if passes.is_due(program):
            passes.rewrite(program)
        return _compact(program)

    @functools.cached_property
    def schema(self) -> Schema:
        return Schema(self.p4info, json.loads(self.program))

    @property
    def codec(self) -> Schema:
        """The schema under the names that the controller's keys have."""
        return self.schema

    @functools.cached_property
    def commit_request(self) -> bytes:
        """A SetForwardingPipelineConfigRequest that lacks only its device and election ids."""
        request = p4r.SetForwardingPipelineConfigRequest()
        request.action = request.VERIFY_AND_COMMIT
        request.config.p4info.CopyFrom(self.p4info)
        request.config.p4_device_config = self.program
        request.config.cookie.cookie = self.cookie
        return request.SerializeToString()


class Pushed(Program):
    """A program that someone else has given to a switch."""

    def __init__(self, config: p4r.ForwardingPipelineConfig) -> None:
        self.path, self.p4info, self.cookie = Path("pushed"), config.p4info, config.cookie.cookie
        self.program = bmv2_json(config.p4_device_config)

    @functools.cached_property
    def with_sources(self) -> bytes:
        return _compact(json.loads(self.program, object_hook=_short_source))


def _unload_listed_entries(program: dict[str, Any], p4info: p4i.P4Info) -> None:
    """BMv2 lets nobody change the entries in its JSON, even if they are not `const`. So the controller writes those."""
    changeable = {table.preamble.name for table in p4info.tables if not table.is_const_table}
    for pipeline in program["pipelines"]:
        for table in pipeline.get("tables", ()):
            if table.get("entries") and table["name"] in changeable:
                table[LISTED] = table.pop("entries")


def _find_program(path: Path) -> Path:
    if path.is_dir():
        programs = [file for file in sorted(path.glob("*.json")) if "p4info" not in file.name]
        if len(programs) != 1:
            raise InputError(f"{path} has {len(programs)} JSON files; name the one that p4c made")
        return programs[0]
    return build_of(path) if path.suffix == ".p4" else path


def _read_program(path: Path) -> tuple[str, dict[str, Any]]:
    """The text, and the program without its source positions, which are much of what every switch would read."""
    check_json_size(text := read_text(str(path)), str(path))  # but not its depth, which a long expression adds to
    try:
        program = json.loads(text, object_hook=lambda item: {k: v for k, v in item.items() if k != "source_info"})
    except (ValueError, RecursionError):
        program = None
    if not isinstance(program, dict) or "pipelines" not in program:
        raise InputError(f"{path} is not the JSON that p4c makes for BMv2")
    return text, program


def _short_source(item: dict[str, Any]) -> dict[str, Any]:
    """A file keeps its name, and its place in a p4src/."""
    if where := item.get("source_info"):
        parts = os.path.normpath(where.get("filename", "")).split(os.sep)
        start = max((index for index, part in enumerate(parts) if part == "p4src"), default=-1)
        item["source_info"] = {"filename": "/".join(parts[start:]), "line": where.get("line")}
        item["source_info"]["source_fragment"] = where.get("source_fragment", "")
    return item


def _shrink_keyless_tables(program: dict[str, Any]) -> None:
    """p4c makes each run of statements a table of 1,024 entries, for which BMv2 sets memory aside. None is used."""
    for pipeline in program["pipelines"]:
        for table in pipeline.get("tables", ()):
            if not table.get("key"):
                table["max_size"] = 1


def _compact(program: dict[str, Any]) -> bytes:
    return json.dumps(program, separators=(",", ":")).encode()


def read_p4info(program: Path) -> p4i.P4Info:
    names = [program.stem + middle + end for middle in (".p4info", ".p4.p4info") for end in (".txtpb", ".txt")]
    path = next((program.with_name(name) for name in names if program.with_name(name).is_file()), None)
    if path is None:
        raise InputError(f"no P4Info beside {program}: compile with --p4runtime-files {program.with_name(names[0])}")
    try:
        return text_format.Parse(read_text(str(path)), p4i.P4Info(), allow_unknown_field=True)
    except text_format.ParseError as error:
        raise InputError(f"{path} is not a P4Info in text format: {error}") from None
