"""The public Python interface of Hitless: plan and verify updates without a switch.

    update = hitless.read_update("update.json")
    plan, verdict = hitless.plan(update, "fcfu")

Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hitless._planning import (
        Failure,
        Flow,
        HitlessError,
        Limit,
        Link,
        Plan,
        Update,
        Verdict,
        Write,
        plan,
        read_update,
        verify,
    )

__all__ = [
    "Failure",
    "Flow",
    "HitlessError",
    "Limit",
    "Link",
    "Plan",
    "Update",
    "Verdict",
    "Write",
    "plan",
    "read_update",
    "verify",
]


def __getattr__(name: str) -> object:
    """Loads on first use, so that `python -m hitless` starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'hitless' has no attribute {name!r}")
    return getattr(import_module("hitless._planning"), name)


def __dir__() -> list[str]:
    return __all__
