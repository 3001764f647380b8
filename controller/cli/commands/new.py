"""`hitless new`: a small working project."""

import os
import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.arguments import DryRunFlag
from controller.cli.output import JsonFlag, print_json
from topo.errors import HitlessError, InputError

STARTER = Path(__file__).resolve().parents[3] / "hitless" / "starter"


def new(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Write into this folder. No file in it is replaced.")],
    dry_run: DryRunFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write a small project: P4, entries, app, topology and tests.

    \b
    Examples:
      hitless new mine && cd mine && pytest
    """
    sources = sorted(path for path in STARTER.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    files = {folder / source.relative_to(STARTER): source for source in sources}
    for target in files:
        if os.path.lexists(target):
            raise InputError(f"{target} exists already, so nothing was written; choose another folder")
        if blocker := next((p for p in target.parents if os.path.lexists(p) and not os.path.isdir(p)), None):
            raise InputError(f"{blocker} is not a folder, so nothing was written")
    if not dry_run:
        _copy(files)
    if json:
        return print_json({"files": [str(target) for target in files]})
    print(*files, sep="\n")
    if not dry_run:
        install = "" if find_spec("pytest") else "pip install pytest && "
        print(f"\nTry it: cd {shlex.quote(str(folder))} && {install}pytest")
    return None


def _copy(files: dict[Path, Path]) -> None:
    for target, source in files.items():
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
        except OSError as error:
            raise HitlessError(f"cannot write {target}: {error.strerror}") from None


COMMANDS = [new]
