"""Turns the file that `--app` names into an app."""

import difflib
import inspect
import io
import logging
import sys
from pathlib import Path
from types import ModuleType

from controller.apps.app import App
from controller.apps.source import compiled, last_line
from topo.errors import InputError

log = logging.getLogger(__name__)

MODULE = "hitless_app"  # not the file's name, which may be `controller` or `topo`
HANDLERS = [name for name in vars(App) if name.startswith(("on_", "choose_"))]


def app_options(path: Path | None) -> list[str]:
    """Those that give the app to a lab's `hitless run`. Its syntax is checked now, before any switch is started."""
    if path is None:
        return []
    compiled(path)
    return ["--app", str(path.absolute())]


def load_app(path: Path) -> App:
    """Runs the file, and makes one object of its subclass of `hitless.App`."""
    code = compiled(path)
    module = sys.modules[MODULE] = ModuleType(MODULE)
    module.__file__ = code.co_filename
    sys.path.append(str(path.absolute().parent))  # last, so that its neighbours hide none of the controller's imports
    logging.getLogger(MODULE).setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # so that what it prints is in a lab's log at once
    try:
        exec(code, vars(module))
        kind = _app_class(module, path)
        _check_handlers(kind, path)
        return kind()
    except (Exception, SystemExit) as error:
        line = last_line(error, code.co_filename)
        if isinstance(error, InputError) and not line:
            raise
        raise InputError(f"{path}{f', line {line}' if line else ''}: {type(error).__name__}: {error}") from None


def _app_class(module: ModuleType, path: Path) -> type[App]:
    """Of the subclasses there, the one that no other extends. The file's own come before those that it imports."""
    found = {item for item in vars(module).values() if isinstance(item, type) and issubclass(item, App)} - {App}
    found = {kind for kind in found if kind.__module__ == MODULE} or found
    leaves = [kind for kind in found if not any(kind in other.__mro__[1:] for other in found)]
    if len(leaves) != 1:
        names = " and ".join(sorted(kind.__name__ for kind in leaves)) or "none"
        raise InputError(f"{path} must have one subclass of hitless.App, but it has {names}")
    return leaves[0]


def _check_handlers(kind: type[App], path: Path) -> None:
    for name in dir(kind):
        if name in HANDLERS and inspect.iscoroutinefunction(getattr(kind, name)):
            raise InputError(f"{path}: {name} must be a plain `def`; an app runs in a thread, without asyncio")
        if name not in HANDLERS and (close := difflib.get_close_matches(name, HANDLERS, n=1, cutoff=0.85)):
            log.warning("%s: the controller never calls %s; did you mean %s?", path, name, close[0])
