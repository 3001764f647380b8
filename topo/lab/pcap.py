"""The format of capture files."""

import struct
import time
from pathlib import Path

FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)  # version 2.4, Ethernet
_RECORD = struct.Struct("<IIII")


class Recorder:
    """Appends to a capture without buffering, so that it can be read while the lab runs."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("ab", buffering=0)

    def write(self, frame: bytes, nanoseconds: int | None = None) -> None:
        seconds, microseconds = divmod((nanoseconds or time.time_ns()) // 1000, 1_000_000)
        self._file.write(_RECORD.pack(seconds, microseconds, len(frame), len(frame)) + frame)

    def close(self) -> None:
        self._file.close()
