"""Temporary folders that do not pile up, even after kill -9, and folders for a user who came through sudo."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def scratch_folder(prefix: str) -> Iterator[Path]:
    """A temporary folder, locked while in use. One that nobody has locked was left by kill -9, and is removed."""
    for folder, in_use in _folders(prefix):
        with suppress(OSError):
            if not in_use and folder.lstat().st_uid in (os.geteuid(), _user()[0]):
                shutil.rmtree(folder)
    with tempfile.TemporaryDirectory(prefix=prefix) as name, Path(name, "new").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        Path(name, "new").rename(Path(name, "lock"))  # so that it is never seen unlocked
        yield Path(name)


def folders_in_use(prefix: str) -> list[Path]:
    return [folder for folder, in_use in _folders(prefix) if in_use]


def _folders(prefix: str) -> Iterator[tuple[Path, bool]]:
    for lock in Path(tempfile.gettempdir()).glob(f"{prefix}*/lock"):
        try:
            with lock.open() as held:
                fcntl.flock(held, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            yield lock.parent, True
        except OSError:
            continue
        else:
            yield lock.parent, False


def make_folder(folder: Path) -> None:
    """Under sudo, the folders that this makes belong to the user, who can then delete what root writes in them."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        give_to_user(path)


def give_to_user(folder: Path) -> None:
    with suppress(OSError):  # a virtual machine's shared folder may have no owners
        os.chown(folder, *_user(), follow_symlinks=False)


def _user() -> tuple[int, int]:
    """The user and group that ran this, through sudo or not."""
    uid, gid = os.environ.get("SUDO_UID", ""), os.environ.get("SUDO_GID", "")
    return (int(uid), int(gid)) if os.geteuid() == 0 and uid.isdecimal() and gid.isdecimal() else (os.geteuid(), -1)
