"""Capture files, one for each switch port."""

import re
import struct
import time
from pathlib import Path

from topo.errors import InputError
from topo.graph import Topology
from topo.lab.cables import End, device_ids, ports_of

_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)  # version 2.4, Ethernet
_RECORD = struct.Struct("<IIII")


def create_files(topology: Topology, folder: Path) -> dict[End, Path]:
    """Starts an empty capture for every switch port."""
    numbers = device_ids(topology)
    files: dict[End, Path] = {}
    for name, ports in ports_of(topology).items():
        stem = re.sub(r"[^\w-]", "_", name)[:48]
        if stem != name:
            stem += f".{numbers[name]}"  # two names may have become one
        files |= {End(name, port): folder.absolute() / f"{stem}-eth{port}.pcap" for port in ports}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in files.values():
            path.write_bytes(_FILE_HEADER)
    except OSError as error:
        raise InputError(f"cannot write captures to {folder}: {error.strerror}") from error
    return files


class Recorder:
    """Appends to a capture without buffering, so that it can be read while the lab runs."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)

    def write(self, frame: bytes, nanoseconds: int | None = None) -> None:
        seconds, microseconds = divmod((nanoseconds or time.time_ns()) // 1000, 1_000_000)
        self._file.write(_RECORD.pack(seconds, microseconds, len(frame), len(frame)) + frame)

    def close(self) -> None:
        self._file.close()
