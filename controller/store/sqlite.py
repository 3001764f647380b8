"""One controller's state in one file."""

import asyncio
import contextlib
import json
import os
import shutil
import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path

from controller.store.base import FORMAT, Listener, Name, Record, StoreFull, encode
from controller.store.queued import QueuedStore
from controller.tasks import Tasks
from topo.errors import HitlessError, InputError

APPLICATION_ID = int.from_bytes(b"Htls")
ROWS_AT_ONCE = 333  # an old SQLite takes 999 values in a statement


class SqliteStore(QueuedStore):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self._thread = ThreadPoolExecutor(1)
        self._db: sqlite3.Connection | None = None

    async def open(self, tasks: Tasks, on_record: Listener) -> None:
        if os.path.lexists(self._path):
            if not os.path.isfile(self._path):
                raise InputError(f"the state must be kept in a plain file, which {self._path} is not")
            self._load(on_record)
        try:
            db = sqlite3.connect(self._path, timeout=0.5, check_same_thread=False)
            # The exclusive lock keeps a second controller out, and ends with this process.
            db.executescript(f"""
                PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
                BEGIN EXCLUSIVE;
                CREATE TABLE IF NOT EXISTS records (kind TEXT, key TEXT, json TEXT NOT NULL, PRIMARY KEY (kind, key));
                PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};
                COMMIT;""")
        except sqlite3.Error as error:
            if "locked" in str(error):
                raise HitlessError(f"another controller is using the state file {self._path}") from None
            raise InputError(f"cannot open the state file {self._path}: {error}") from None
        self._db = db
        await super().open(tasks, on_record)

    def _load(self, on_record: Listener) -> None:
        """Reads a copy: SQLite changes a file merely by opening it after a crash, and a refused one must not change."""
        advice = "it is left untouched; move it away to start afresh"
        try:
            with tempfile.TemporaryDirectory() as folder:
                copy = Path(folder, "state")
                shutil.copyfile(self._path, copy)
                with contextlib.suppress(FileNotFoundError):
                    shutil.copyfile(f"{self._path}-wal", f"{copy}-wal")
                with contextlib.closing(sqlite3.connect(copy)) as db:
                    application, version, tables, check = db.execute(
                        "SELECT *, (SELECT count(*) FROM sqlite_master), (SELECT * FROM pragma_integrity_check LIMIT 1)"
                        " FROM pragma_application_id, pragma_user_version"
                    ).fetchone()
                    if not tables and not application:
                        return
                    if application != APPLICATION_ID:
                        raise InputError(f"{self._path} is not a Hitless state file; {advice}")
                    if version > FORMAT:
                        raise InputError(
                            f"the state file {self._path} has format {version}, from a newer Hitless;"
                            f" this one reads {FORMAT}, and leaves it untouched"
                        )
                    if check != "ok":
                        raise ValueError(check)
                    for kind, key, text in db.execute("SELECT kind, key, json FROM records ORDER BY rowid"):
                        on_record((kind, key), json.loads(text))
        except OSError as error:
            raise InputError(f"cannot read the state file {self._path}: {error.strerror}") from None
        except (sqlite3.Error, ValueError, LookupError, TypeError) as error:
            raise InputError(f"the state file {self._path} is damaged ({error}); {advice}") from None

    async def _commit(self, records: dict[Name, Record | None]) -> None:
        try:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._write, records)
        except sqlite3.Error as error:
            kind = StoreFull if "is full" in str(error) else HitlessError
            raise kind(f"cannot write the state file {self._path}: {error}") from None

    def _write(self, records: dict[Name, Record | None]) -> None:
        assert self._db
        rows = [(*name, encode(record)) for name, record in records.items() if record is not None]
        with self._db as db:
            db.executemany(
                "DELETE FROM records WHERE kind = ? AND key = ?",
                [name for name, record in records.items() if record is None],
            )
            # After each statement this thread has to win the interpreter back from the loop's, so there are few.
            for start in range(0, len(rows), ROWS_AT_ONCE):
                some = rows[start : start + ROWS_AT_ONCE]
                blanks = ", ".join(["(?, ?, ?)"] * len(some))
                db.execute(f"INSERT OR REPLACE INTO records VALUES {blanks}", list(chain(*some)))

    async def close(self) -> None:
        await super().close()
        self._thread.shutdown()
        if self._db:
            self._db.close()
