"""Which program each switch runs and with which entries, from the options and from a lab file. All is checked here,
before a switch is touched."""

import json
import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from controller.entries.check import check, check_profiles, check_room, is_reserved
from controller.entries.commands import Played
from controller.entries.entry import describe
from controller.entries.files import EntryFile
from controller.entries.tables import numbered
from controller.p4rt.compiler import P4C, can_compile
from controller.p4rt.pipeline import Pipeline, load_program
from controller.p4rt.program import Program, default_build
from controller.p4rt.switch import Action, Changes, Key
from topo.errors import InputError, unknown
from topo.graph import Switch

log = logging.getLogger(__name__)

BUILTIN = Path("builtin")  # as --pipeline: Hitless's own program, whatever the lab file names


@dataclass(frozen=True)
class Deployment:
    programs: dict[str, Program]  # by switch
    entries: dict[str, Changes] | None  # by switch; None if no file was given

    @property
    def pipeline(self) -> Pipeline | None:
        """The one program of all switches, if it is built on Hitless's."""
        program = next(iter(self.programs.values()))
        return program if isinstance(program, Pipeline) else None

    @property
    def _names(self) -> str:
        first, *others = dict.fromkeys(program.path.stem for program in self.programs.values())
        return f"{first} (with {', '.join(others)})" if others else first

    @property
    def remark(self) -> str:
        """What to tell the user of programs that are not built on Hitless's."""
        count = sum(map(len, (self.entries or {}).values()))
        return (
            f"{self._names} is not built on Hitless's program, so it is loaded with {count} entries "
            "and then left alone; no paths are set up or moved"
        )

    def refuse(self, options: Mapping[str, object]) -> None:
        """Refuses those of these options that are given, unless the program is built on Hitless's."""
        if self.pipeline is None and (given := [name for name, value in options.items() if value]):
            raise InputError(f"{given[0]} needs a program that is built on Hitless's, but {self._names} is not")

    def options(self, folder: Path) -> list[str]:
        """Those that give the same to a `hitless run` which a lab starts. They name a file in `folder`."""
        if self.entries is None and self.pipeline:
            return ["--pipeline", str(self.pipeline.path.absolute())]
        document = {
            switch: {
                "program": str(program.path.absolute()),
                "entries": [describe(key, action, program.schema) for key, action in given.items() if action],
                "deleted": [describe(key, None, program.schema) for key, action in given.items() if not action],
            }
            for switch, program in self.programs.items()
            for given in [(self.entries or {}).get(switch, {})]
        }
        (folder / "deployment.json").write_text(json.dumps(document))
        return ["--deployment", str(folder / "deployment.json")]

    @classmethod
    def read(cls, path: Path) -> "Deployment":
        document, load = json.loads(path.read_text()), cache(load_program)
        programs = {switch: load(Path(item["program"])) for switch, item in document.items()}
        entries: dict[str, Changes] = {
            name: check(numbered(item["entries"]), programs[name])
            | check(numbered(item.get("deleted", ())), programs[name], key_only=True)
            for name, item in document.items()
        }
        return cls(programs, entries)


def prepare(switches: Mapping[str, Switch], pipeline: Path | None = None, entries: Sequence[str] = ()) -> Deployment:
    """`entries` are values of --entries: FILE for all switches, or SWITCH=FILE."""
    read = cache(lambda source: EntryFile.read(source, switches))
    listed = {
        name: [path for path in (switch.runtime_json, switch.cli_input) if path] for name, switch in switches.items()
    }
    named = {
        name: path
        for name, switch in switches.items()
        if (path := _named_program(switch, [read(file) for file in listed[name] if os.path.exists(file)]))
    }
    programs = _choose_programs(switches, named, pipeline)
    files: dict[str, list[Played]] = {name: [] for name in switches}
    skipped: dict[Path, None] = {}
    for name, program in programs.items():
        # A lab file of the tutorials also serves as a mere network, for Hitless's program.
        replaced = isinstance(program, Pipeline) and (name not in named or named[name].stem != program.path.stem)
        named_in_files = (*program.schema.tables, *program.schema.meters, *program.schema.cells)
        theirs = [each for each in named_in_files if not is_reserved((each, ()), program)] if listed[name] else []
        for path in listed[name]:
            if replaced and not (os.path.exists(path) and read(path).names_any(theirs)):
                skipped[path] = None
            else:
                files[name].append(read(path).play(name, program, go_on=True))
    if skipped:
        others = f" and {len(skipped) - 1} more files" if len(skipped) > 1 else ""
        log.warning("ignored %s%s: missing, or naming no table of the program that runs", next(iter(skipped)), others)
    for option in entries:
        names, source = _split(option, switches)
        for name in names:
            files[name].append(read(source).play(name, programs[name]))
    return Deployment(programs, _check_all(programs, files) if any(files.values()) else None)


def _named_program(switch: Switch, files: list[EntryFile]) -> Path | None:
    in_files = (switch.workdir / file.program for file in files if file.program and switch.workdir)
    return switch.program or next(in_files, None)


def _choose_programs(
    switches: Mapping[str, Switch], named: dict[str, Path], pipeline: Path | None
) -> dict[str, Program]:
    """--pipeline stands in for the lab file's program of the same name or, if there is none, for all of them."""
    load = cache(load_program)
    named = {name: _build_or_source(path, switches[name]) for name, path in named.items()}
    given = None if pipeline is None else load(default_build() if pipeline == BUILTIN else pipeline)
    if given and given.path.stem not in {path.stem for path in named.values()}:
        return dict.fromkeys(switches, given)
    if given is None:
        problems = [problem for path in dict.fromkeys(named.values()) if (problem := _why_unusable(path))]
        if problems:
            log.warning("%s, so Hitless's own program runs; to run yours, give it with --pipeline", problems[0])
        if problems or not named:
            return dict.fromkeys(switches, load(default_build()))
    programs = {name: given if given and path.stem == given.path.stem else load(path) for name, path in named.items()}
    usual = given or Counter(programs.values()).most_common(1)[0][0]
    programs = {name: programs.get(name, usual) for name in switches}
    distinct = list(dict.fromkeys(programs.values()))
    if len(distinct) > 1 and any(isinstance(program, Pipeline) for program in distinct):
        listed = ", ".join(program.path.stem for program in distinct)
        raise InputError(f"a program that is built on Hitless's must run on every switch, but the lab has {listed}")
    return programs


def _why_unusable(path: Path) -> str | None:
    if not os.path.exists(path):
        return f"{path} does not exist"
    return f"{path} needs {P4C}, which is not on PATH" if path.suffix == ".p4" and not can_compile(path) else None


def _build_or_source(path: Path, switch: Switch) -> Path:
    """The tutorials name build/basic.json, which `make` makes of basic.p4. As there, a newer source counts."""
    if path.suffix == ".p4":
        return path
    source = (switch.workdir or path.parent) / f"{path.stem}.p4"
    if os.path.isfile(source) and not (os.path.exists(path) and path.stat().st_mtime >= source.stat().st_mtime):
        return source if can_compile(source) or not os.path.exists(path) else path
    return path


def _split(option: str, switches: Mapping[str, Switch]) -> tuple[list[str], str]:
    names, equals, source = option.partition("=")
    if not equals or os.path.exists(option):
        return list(switches), option
    for name in names.split(","):
        if name not in switches:
            raise InputError(f"--entries {option}: {unknown('switch', name, switches)}")
    return names.split(","), source


def _check_all(programs: dict[str, Program], files: dict[str, list[Played]]) -> dict[str, Changes]:
    """A later file overrules an earlier one, and any file overrules the entries that the program lists."""
    entries: dict[str, Changes] = {}
    checked: dict[tuple[int, ...], Changes] = {}  # many switches may get the very same
    for name, program in programs.items():
        parts = (part for file in files[name] for part in (*file.entries, *file.wipes))
        if (same := (id(program), *map(id, parts))) not in checked:
            listed = program.schema.listed
            left: dict[Key, Action | None] = dict(listed)
            for file in files[name]:
                left = {key: left[key] for key in left if not file.covers(key)} | check(file.entries, program)
            check_room(name, left, {}, program)
            check_profiles(name, {key: action for key, action in left.items() if action}, program)
            checked[same] = {key: left.get(key) for key in (*left, *listed) if left.get(key) != listed.get(key)}
        entries[name] = checked[same]
    return entries
