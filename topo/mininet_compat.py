"""Import this before `mininet.node` or `mininet.net`. It loads them quietly, on any Python that Hitless supports."""

import sys
import types
import warnings
from importlib import import_module

# Mininet imports distutils, which Python 3.12 dropped, only to compare versions of Open vSwitch.
if sys.version_info >= (3, 12):
    sys.modules["distutils"] = types.ModuleType("distutils")
    sys.modules["distutils.version"] = types.ModuleType("distutils.version")
    sys.modules["distutils.version"].__dict__["StrictVersion"] = str

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import_module("mininet.net")
