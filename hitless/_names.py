"""Lets Hitless work beside a user's `topo.py` or `controller.py`, which have the names of two of its packages."""

import functools
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

HOME = Path(__file__).resolve().parent.parent
PACKAGES = ("controller", "topo")


def claim() -> None:
    """Imports the packages that lie beside `hitless`, whatever comes before them on `sys.path`."""
    for name in PACKAGES:
        if name not in sys.modules:
            spec = PathFinder.find_spec(name, [str(HOME)])
            assert spec is not None
            sys.modules[name] = _load(spec)
        file = getattr(sys.modules[name], "__file__", None)
        if file is None or Path(file).resolve().parent != HOME / name:
            raise ImportError(
                f"your module {name!r}{f' ({file})' if file else ''} is already imported, and Hitless has a package of "
                f"that name: import hitless before it, or rename it"
            )
        vars(sys.modules[name]).setdefault("__getattr__", functools.partial(_users_name, name))


def _users_name(package: str, name: str) -> object:
    """Keeps `from topo import MyTopo` working: a name that our package lacks is looked up in the user's file."""
    if not name.startswith("_") and name.isidentifier() and not find_spec(f"{package}.{name}"):
        spec = PathFinder.find_spec(package, [folder for folder in sys.path if Path(folder).resolve() != HOME])
        if spec and spec.submodule_search_locations is None:
            if spec.origin not in _users_modules:
                _users_modules[spec.origin] = _load(spec)
            return getattr(_users_modules[spec.origin], name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


_users_modules: dict[str | None, ModuleType] = {}


def _load(spec: ModuleSpec) -> ModuleType:
    module = module_from_spec(spec)
    assert spec.loader is not None
    spec.loader.exec_module(module)
    return module
