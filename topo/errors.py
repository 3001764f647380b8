"""The errors that users see as a message, never as a traceback."""

import difflib
from collections.abc import Iterable


class HitlessError(Exception):
    """Something was refused or failed. The message names the cause; the command exits with 1."""


class InputError(HitlessError):
    """A file or an argument is wrong. The command exits with 2."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with a suggestion where one is close."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        hint = f"; did you mean {folded[close[0]]!r}?"
    else:
        hint = f"; there are: {', '.join(names)}" if 0 < len(names) <= 12 else ""
    return InputError(f"no {kind} named {name!r}{hint}")
