"""Temporary folders that do not pile up, even after kill -9."""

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
    for lock in Path(tempfile.gettempdir()).glob(f"{prefix}*/lock"):
        with suppress(OSError):
            if lock.parent.lstat().st_uid == os.geteuid():
                with lock.open() as held:
                    fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(lock.parent)
    with tempfile.TemporaryDirectory(prefix=prefix) as name, Path(name, "new").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        Path(name, "new").rename(Path(name, "lock"))  # so that it is never seen unlocked
        yield Path(name)
