"""The files that a user's own controller reads: the compiled program, and p4-utils' topology.json."""

import json
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from controller.p4rt.program import Program
from topo.conventions import Conventions
from topo.lab.folders import give_to_user, make_folder

log = logging.getLogger(__name__)


def write_for_controllers(conventions: Conventions, programs: Mapping[str, Program]) -> None:
    """Each goes where the lab file's own tool would put it."""
    paths = {}
    for name, program in programs.items():
        if folder := conventions.switches[name].builds:
            stem = program.path.stem
            paths[name] = folder / f"{stem}.json", folder / f"{stem}{conventions.p4info_suffix}"
    try:
        for (build, p4info), program in {paths[name]: programs[name] for name in paths}.items():
            _copy_build(program, build, p4info)
        if conventions.graph:
            nodes = [dict(node) for node in conventions.graph["nodes"]]
            for node in (node for node in nodes if node["id"] in paths):
                node["json_path"], node["p4rt_path"] = map(str, paths[node["id"]])
            _replace(conventions.folder / "topology.json", json.dumps(conventions.graph | {"nodes": nodes}), "nodes")
    except OSError as error:
        log.warning("cannot write %s, which a controller of your own may need: %s", error.filename, error.strerror)


def _copy_build(program: Program, build: Path, p4info: Path) -> None:
    if build.exists() and build.samefile(program.path):
        return
    make_folder(build.parent)
    if _replace(build, program.path.read_text(encoding="utf-8"), "pipelines"):
        os.utime(build, (0, 0))  # older than any source, so that the next lab does not take it for the user's own build
        p4info.write_text(str(program.p4info), encoding="utf-8")
        give_to_user(p4info)


def _replace(path: Path, text: str, key: str) -> bool:
    """A file of that name is replaced only if it is of the same kind, which it shows by having `key`."""
    if path.exists():
        old = None
        with suppress(ValueError, RecursionError):
            old = json.loads(path.read_bytes())
        if not (isinstance(old, dict) and key in old):
            log.warning("left %s alone, since it is a file of another kind; your controller may need it moved", path)
            return False
    path.write_text(text, encoding="utf-8")
    give_to_user(path)
    return True
