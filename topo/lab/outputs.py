"""The files that a lab writes for its user: a capture of each switch port, and a log of each switch."""

import re
from collections.abc import Iterable
from pathlib import Path

from topo.errors import InputError
from topo.graph import Topology
from topo.lab import pcap
from topo.lab.cables import End, device_ids, ports_of
from topo.lab.folders import make_folder


def create_captures(topology: Topology, folder: Path) -> dict[End, Path]:
    stems = _stems(topology)
    files = {
        End(name, port): folder.absolute() / f"{stems[name]}-eth{port}.pcap"
        for name, ports in ports_of(topology).items()
        for port in ports
    }
    _create("captures", folder, files.values(), pcap.FILE_HEADER)
    return files


def create_logs(topology: Topology, folder: Path) -> dict[str, Path]:
    files = {name: folder.absolute() / f"{stem}.log" for name, stem in _stems(topology).items()}
    _create("logs", folder, files.values(), b"")
    return files


def _stems(topology: Topology) -> dict[str, str]:
    """A name that had to be changed gets its switch's number, since two names may have become one."""
    stems = {}
    for name, number in device_ids(topology).items():
        stem = re.sub(r"[^\w-]", "_", name)[:48]
        stems[name] = stem if stem == name else f"{stem}.{number}"
    return stems


def _create(what: str, folder: Path, files: Iterable[Path], start: bytes) -> None:
    try:
        make_folder(folder)
        for path in files:
            path.write_bytes(start)
    except OSError as error:
        raise InputError(f"cannot write {what} to {folder}: {error.strerror}") from error
