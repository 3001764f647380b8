"""Which kinds of lab this machine can run."""

import os
import re
import shutil
import sys
from pathlib import Path
from typing import Literal

from topo.errors import unknown

Backend = Literal["memory", "embedded", "bmv2"]
BACKENDS: tuple[Backend, ...] = ("memory", "embedded", "bmv2")  # from the least real to the most
BMV2 = "simple_switch_grpc"

_PACKAGES = {"mnexec": "mininet", "ip": "iproute2", "tc": "iproute2", "ifconfig": "net-tools"}
_NEEDED_CAPABILITIES = 1 << 12 | 1 << 13 | 1 << 21  # NET_ADMIN, NET_RAW, SYS_ADMIN


def why_unavailable(backend: str) -> str | None:
    """What keeps `backend` from running here and how to mend it, or None if it can run."""
    if backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    if backend == "memory":
        return None
    if sys.platform != "linux":
        return "Mininet needs Linux: run this in a Linux virtual machine"
    if os.geteuid() != 0:
        return "Mininet needs root: run this with sudo"
    if not _may_make_namespaces():
        return "Mininet needs to make network namespaces: start this container with --privileged"
    for program, package in _PACKAGES.items():
        if not shutil.which(program):
            return f"{program} is not on PATH: install it with `apt install {package}`"
    if backend == "bmv2" and not shutil.which(BMV2):
        return f"{BMV2} is not on PATH: install BMv2 from https://github.com/p4lang/behavioral-model"
    return None


def best_backend() -> Backend:
    """The most real backend that can run here."""
    return next(backend for backend in reversed(BACKENDS) if why_unavailable(backend) is None)


def _may_make_namespaces() -> bool:
    held = re.search(r"^CapEff:\s*(\w+)", Path("/proc/self/status").read_text(), re.MULTILINE)
    return held is not None and int(held[1], 16) & _NEEDED_CAPABILITIES == _NEEDED_CAPABILITIES
