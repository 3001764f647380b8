"""Which machine this is, and how hard it is pressed. Off Linux, every share is 0."""

import os
import platform
import re
import time
from pathlib import Path


def machine() -> str:
    return f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def processor() -> str:
    try:
        model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    except OSError:
        model = None
    return f"{model[1] if model else platform.processor() or 'unknown'}, {gigabytes():.0f} GB"


def gigabytes() -> float:
    """Of memory."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9


class Processors:
    """Shares of the processors' time since this was made."""

    def __init__(self) -> None:
        self._started, self._ticks, self._waited = time.monotonic(), _ticks(), _seconds_waited()

    def _share(self, *columns: int) -> float:
        spent = [now - then for now, then in zip(_ticks(), self._ticks, strict=True)]
        return sum(spent[column] for column in columns) / (sum(spent) or 1)

    @property
    def stolen(self) -> float:
        """Given to others by a hypervisor. A few percent spoil figures."""
        return self._share(7)

    @property
    def busy(self) -> float:
        return self._share(0, 1, 2, 5, 6, 7)

    @property
    def contended(self) -> float:
        """While some thread was ready to run, and had to wait."""
        return (_seconds_waited() - self._waited) / (time.monotonic() - self._started)


def _ticks() -> list[int]:
    """User, nice, system, idle, iowait, irq, softirq, steal."""
    try:
        return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    except OSError:
        return [0] * 8


def _seconds_waited() -> float:
    try:
        return int(Path("/proc/pressure/cpu").read_text().split()[4].removeprefix("total=")) / 1e6
    except OSError:
        return 0.0
