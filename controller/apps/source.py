"""Reads a user's Python file, and says where in it an error arose."""

import traceback
from pathlib import Path
from types import CodeType

from topo.errors import InputError


def compiled(path: Path) -> CodeType:
    try:
        return compile(path.read_bytes(), path.absolute(), "exec", dont_inherit=True)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except SyntaxError as error:
        raise InputError(f"{path}{f', line {error.lineno}' if error.lineno else ''}: {error.msg}") from None
    except ValueError:
        raise InputError(f"{path} is not Python source") from None


def last_line(error: BaseException, filename: str) -> int | None:
    """The last line of that file which the error passed."""
    lines = [line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == filename]
    return lines[-1] if lines else None
