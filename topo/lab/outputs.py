"""The files that a lab writes for its user: a capture of each switch port, and a log of each switch.

Each replaces the file of an earlier run, unless it is among those that this run has `made`.
"""

import re
from pathlib import Path

from topo.errors import InputError
from topo.lab import pcap
from topo.lab.folders import make_folder


def create_capture(folder: Path, switch: str, number: int, port: int, made: set[Path]) -> Path:
    return create_file("captures", folder / f"{_stem(switch, number)}-eth{port}.pcap", pcap.FILE_HEADER, made)


def create_captures(folder: Path, interface: str, made: set[Path]) -> list[Path]:
    """One of the frames that arrive and one of those that leave, named as BMv2 names them."""
    return [
        create_file("captures", folder / f"{interface}_{way}.pcap", pcap.FILE_HEADER, made) for way in ("in", "out")
    ]


def create_log(folder: Path, switch: str, number: int, made: set[Path]) -> Path:
    return create_file("logs", folder / f"{_stem(switch, number)}.log", b"", made)


def _stem(switch: str, number: int) -> str:
    """A name that had to be changed gets its switch's number, since two names may have become one."""
    stem = re.sub(r"[^\w-]", "_", switch)[:48]
    return stem if stem == switch else f"{stem}.{number}"


def create_file(what: str, path: Path, start: bytes, made: set[Path]) -> Path:
    if path not in made:
        try:
            make_folder(path.parent)
            path.write_bytes(start)
        except OSError as error:
            raise InputError(f"cannot write {what} to {path.parent}: {error.strerror}") from error
        made.add(path)
    return path
