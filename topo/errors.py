"""The errors that users see as a message, never as a traceback."""

import difflib
import re
from collections.abc import Iterable, Sequence

LONGEST_WORD = 300  # in a message, which may quote anything
LONGEST_MESSAGE = 8000  # there is room for a compiler's output


def shorten(text: str, most: int) -> str:
    """Leaves out the middle of a text that is too long."""
    return text if len(text) <= most else f"{text[: most // 2]}...{text[-(most // 2) :]}"


def listed(items: Sequence[object], most: int = 6) -> str:
    """Names the first few, and counts the rest."""
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def brief(message: str) -> str:
    return re.sub(r"\S+", lambda word: shorten(word[0], LONGEST_WORD), shorten(message, LONGEST_MESSAGE))


class HitlessError(Exception):
    """Something was refused or failed. The message names the cause; the command exits with 1."""

    def __str__(self) -> str:
        return brief(super().__str__())


class InputError(HitlessError):
    """A file or an argument is wrong. The command exits with 2."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with a suggestion where one is close."""
    name, names = shorten(str(name), LONGEST_WORD), list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        hint = f"; did you mean {folded[close[0]]!r}?"
    else:
        hint = f"; there are: {', '.join(names)}" if 0 < len(names) <= 12 else ""
    return InputError(f"no {kind} named {name!r}{hint}")
