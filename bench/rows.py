"""Results as CSV: one row for each run, with the versions and the machine beside it."""

import csv
import subprocess
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from bench.machine import machine, processor
from controller import VERSION
from topo.errors import InputError
from topo.lab.backends import BMV2

Row = dict[str, Any]

FORMAT = "1"
SETTING = ("switch", "hitless", "commit", "bmv2", "libraries", "machine", "processor", "format")
LIBRARIES = ("grpcio", "highspy", "networkx", "numpy")
CHECKOUT = Path(__file__).parents[1]


@cache
def setting(switch: str) -> Row:
    """The last columns of a row. An installed package has no commit."""
    describe = ["git", "-C", str(CHECKOUT), "describe", "--always", "--dirty"]
    commit = _output(describe) if (CHECKOUT / ".git").exists() else ""
    bmv2 = _output([BMV2, "--version"]) if switch == "bmv2" else ""
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in LIBRARIES)
    return dict(zip(SETTING, (switch, VERSION, commit, bmv2, libraries, machine(), processor(), FORMAT), strict=True))


def _output(command: list[str]) -> str:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()
    except OSError:
        return ""


def write(path: Path, rows: Sequence[Row]) -> None:
    """The file is replaced at once, so a run that is killed leaves the last whole one."""
    columns = [*dict.fromkeys(name for row in rows for name in row if name not in SETTING), *SETTING]
    draft = path.with_suffix(".part")
    try:
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(rows)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read(path: Path) -> list[Row]:
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    for number, row in enumerate(rows, 1):
        if row.get("format") != FORMAT or None in row or None in row.values() or not row.keys() >= {*SETTING}:
            raise InputError(f"{path}: row {number} is not a whole row of results in format {FORMAT}")
    return [{name: text if name in SETTING else _value(text) for name, text in row.items()} for row in rows]


def _value(text: str) -> int | float | str:
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            continue
    return text
