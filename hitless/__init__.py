"""The public Python interface of Hitless. Only the names in `__all__` are public.

with hitless.Lab("ring:4") as lab:          # a network of your own
    lab.move("h1", "h3", ["s4"])

hitless.connect().flows()                   # a controller that already runs

plan, verdict = hitless.plan(hitless.read_update("update.json"), "fcfu")
"""

from importlib import import_module
from typing import TYPE_CHECKING

from hitless import _names

_names.claim()

if TYPE_CHECKING:
    from controller.apps.app import App
    from hitless._connect import connect
    from hitless._lab import Lab
    from hitless._planning import (
        Failure,
        Flow,
        HitlessError,
        Limit,
        Link,
        Plan,
        Rounds,
        Update,
        Verdict,
        Write,
        plan,
        read_update,
        verify,
    )

__all__ = [
    "App",
    "Failure",
    "Flow",
    "HitlessError",
    "Lab",
    "Limit",
    "Link",
    "Plan",
    "Rounds",
    "Update",
    "Verdict",
    "Write",
    "connect",
    "plan",
    "read_update",
    "verify",
]

_MODULES = {"App": "controller.apps.app", "Lab": "hitless._lab", "connect": "hitless._connect"}


def __getattr__(name: str) -> object:
    """Loads on first use, so that the command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'hitless' has no attribute {name!r}")
    return getattr(import_module(_MODULES.get(name, "hitless._planning")), name)


def __dir__() -> list[str]:
    return __all__
