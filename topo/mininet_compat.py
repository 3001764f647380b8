"""Import this before anything of `mininet`. It loads the newest Mininet at hand, on any Python that Hitless supports.

PyPI has only a preview of 2.3.0. Scripts are written for the Mininet that came with the machine's `mnexec`, so that one
is taken if it is newer.
"""

import logging
import re
import subprocess
import sys
import types
import warnings
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path

SYSTEM_PYTHON = "/usr/bin/python3"  # into which distributions and Mininet's own installer put it


def _release(package: str) -> tuple[int, ...]:
    """Of the Mininet with this `__init__.py`. A preview comes before its release, and an unreadable one first."""
    with suppress(OSError, ValueError):
        text = Path(package).with_name("net.py").read_text(encoding="utf-8")
        if found := re.search(r'^VERSION = "(\d+)\.(\d+)\.(\d+)(.*)"', text, re.MULTILINE):
            return *map(int, found.groups()[:3]), not found[4]
    return ()


def _of_the_machine() -> str:
    ask = [SYSTEM_PYTHON, "-I", "-c", "import mininet; print(mininet.__file__)"]
    with suppress(OSError):
        return subprocess.run(ask, stdin=subprocess.DEVNULL, capture_output=True, text=True).stdout.strip()
    return ""


def _prefer(package: str) -> None:
    own = find_spec("mininet")
    if own and own.origin and _release(package) > _release(own.origin):
        spec = spec_from_file_location("mininet", package)
        assert spec and spec.loader
        spec.loader.exec_module(sys.modules.setdefault("mininet", module_from_spec(spec)))


if "mininet" not in sys.modules:
    _prefer(_of_the_machine())

# Mininet imports distutils, which Python 3.12 dropped, only to compare versions of Open vSwitch.
if sys.version_info >= (3, 12):
    sys.modules["distutils"] = types.ModuleType("distutils")
    sys.modules["distutils.version"] = types.ModuleType("distutils.version")
    sys.modules["distutils.version"].__dict__["StrictVersion"] = str

_logger_class = logging.getLoggerClass()
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import_module("mininet.net")
# Mininet's logger prints by itself, and from 2.3.0 on it makes every later logger do so too.
logging.setLoggerClass(_logger_class)
import_module("mininet.log").lg.propagate = False
