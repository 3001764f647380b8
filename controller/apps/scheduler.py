"""A user's own scheduler. It runs in the caller's process, so a controller is only ever sent the steps that it made."""

import ctypes
import inspect
import math
import os
import re
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar
from urllib.parse import quote

from controller.apps.source import compiled, last_line
from controller.plan.files import plan_to_json, update_from_json
from controller.plan.model import Plan, Steps, Update
from controller.plan.planner import Scheduler, SchedulerFunction, collect, name_of, scheduler_names
from topo.errors import HitlessError, InputError, unknown

T = TypeVar("T")
Row = dict[str, Any]

LIMIT = "HITLESS_SCHEDULER_TIMEOUT"
DEFAULT_SECONDS = 20.0


def resolve(given: object) -> Scheduler:
    """A built-in scheduler's name as it is. `FILE.py[:FUNCTION]` or a function, with a time limit and clear errors."""
    if isinstance(given, _Guarded):
        return given
    if callable(given):
        return _Guarded(given, name_of(given))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a scheduler is a name, a Python file or a function, not {given!r}")
    if found := re.fullmatch(r"(.+\.py)(?::(.*))?", text := os.fspath(given), re.DOTALL):
        path = Path(found[1]).expanduser()
        return _Guarded(_load(path, found[2]), f"{path.name}:{found[2]}" if found[2] else path.name)
    if text not in scheduler_names():
        raise InputError(f"{unknown('scheduler', text, scheduler_names())} (name your own as FILE.py[:FUNCTION])")
    return text


def submit(post: Callable[[str, object], Row], ended: Callable[[Row], Row], kind: str, order: Row) -> Row:
    """Orders a change, and returns its update once that has `ended`. The order's `scheduler` may be the user's own."""
    scheduler = resolve(order.get("scheduler", "auto"))
    if isinstance(scheduler, str):
        return ended(post(f"/v1/{kind}", order))
    asked = ended(post(f"/v1/{kind}", order | {"scheduler": "auto", "own_plan": True}))
    if asked["state"] != "planned":
        return asked | {"scheduler": name_of(scheduler)}
    update, started = asked["details"].get("update"), time.perf_counter()  # there is none if no flow has to move
    steps = collect(name_of(scheduler), scheduler(update_from_json(update))) if update else []
    seconds = time.perf_counter() - started
    answer = {"plan": plan_to_json(Plan(name_of(scheduler), steps, 0, ())), "dry_run": order.get("dry_run", False)}
    done = ended(post(f"/v1/updates/{quote(asked['id'], safe='')}/plan", answer))
    done["details"]["scheduler_seconds"] = seconds
    return done


class _Guarded:
    def __init__(self, function: SchedulerFunction, name: str) -> None:
        self._function = function
        self.__name__ = name

    def __call__(self, update: Update) -> Steps:
        code = getattr(inspect.unwrap(self._function), "__code__", None)
        what, filename = f"the scheduler {self.__name__}", code.co_filename if code else ""
        return _in_time(lambda: collect(self.__name__, self._function(update)), what, filename, HitlessError)


def _load(path: Path, name: str | None) -> SchedulerFunction:
    """With no `name`, the function is `schedule`, or else the only public one that the file defines."""
    code = compiled(path)
    # Not under the file's own name, which may be `controller` or `topo`.
    module = sys.modules[f"hitless_scheduler_{path.stem}"] = ModuleType(f"hitless_scheduler_{path.stem}")
    module.__file__, names = code.co_filename, vars(module)
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # last, so that its neighbours hide none of our imports
    _in_time(lambda: exec(code, names), f"loading {path}", code.co_filename, InputError)
    own = [key for key, item in names.items() if inspect.isfunction(item) and item.__module__ == module.__name__]
    public = [key for key in own if not key.startswith("_")]
    name = name or ("schedule" if "schedule" in names else public[0] if len(public) == 1 else None)
    if name is None:
        choice = f"; choose among {', '.join(public)} with {path}:FUNCTION" if public else ""
        raise InputError(f"{path} has no function named schedule{choice}")
    if not callable(names.get(name)):
        raise InputError(f"{path} has {unknown('function', name, own)}")
    function: SchedulerFunction = names[name]
    return function


def _in_time(work: Callable[[], T], what: str, filename: str, kind: type[HitlessError]) -> T:
    """Runs a user's code in a thread. Whatever goes wrong is raised as a `kind`, with its line in `filename`."""
    seconds, result = _time_limit(), Future[T]()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    def place(line: int | None) -> str:
        return f" at line {line} of {Path(filename).name}" if line else ""

    thread = threading.Thread(target=run, name="scheduler", daemon=True)
    thread.start()
    try:
        error = result.exception(seconds)
    except TimeoutError:
        frame = sys._current_frames().get(thread.ident or 0)
        lines = [
            line for at, line in (traceback.walk_stack(frame) if frame else ()) if at.f_code.co_filename == filename
        ]
        stopped = f"{what} was stopped{place(lines[0] if lines else None)}, since it did not end within {seconds:g} s"
        raise kind(f"{stopped}; set {LIMIT} to allow it more seconds") from None
    finally:
        if not result.done():  # or a loop would take the processor for as long as this process lives
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    if error is None:
        return result.result()
    line = last_line(error, filename)
    if isinstance(error, InputError) and not line:  # about what it returned
        raise error
    cause = str(error) if isinstance(error, HitlessError) else "".join(traceback.format_exception_only(error)).strip()
    raise kind(f"{what} failed{place(line)}: {cause}") from error


def _time_limit() -> float:
    try:
        seconds = float(os.environ.get(LIMIT) or DEFAULT_SECONDS)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{LIMIT} must be a number of seconds above 0, not {os.environ[LIMIT]!r}")
    return min(seconds, threading.TIMEOUT_MAX)
