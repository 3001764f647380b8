"""A progress bar on standard error, for commands that compute. It appears after a second, and only on a terminal."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from topo.progress import Job, running

QUIET_SECONDS = 1.0
REFRESH_SECONDS = 0.1


@contextmanager
def progress_bar(title: str) -> Iterator[None]:
    """Shows the innermost job of topo.progress that has lasted, or else `title`. Print nothing inside but warnings."""
    if not sys.stderr.isatty():
        yield
        return
    jobs, finished = [Job(title)], threading.Event()
    token = running.set(jobs)
    painter = threading.Thread(target=_paint, args=(jobs, finished), daemon=True)
    painter.start()
    try:
        yield
    finally:
        finished.set()
        painter.join()
        running.reset(token)


def _paint(jobs: list[Job], finished: threading.Event) -> None:
    if finished.wait(QUIET_SECONDS):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
    task, before = bar.add_task("", total=None), list(jobs)
    with bar, _warnings_above():
        while not finished.is_set():
            now = list(jobs)
            shown = [job for job in now if job in before][-1]
            bar.tasks[0].total = shown.total  # `update` cannot go back to an unknown total
            bar.update(
                task, description=shown.title, completed=min(shown.done, 0.99 * (shown.total or 0)), refresh=True
            )
            before = now
            finished.wait(REFRESH_SECONDS)


@contextmanager
def _warnings_above() -> Iterator[None]:
    """While the bar is up, rich stands in for sys.stderr, and prints whatever is written there above the bar."""
    handlers = [handler for handler in logging.getLogger().handlers if type(handler) is logging.StreamHandler]
    streams = [handler.stream for handler in handlers]
    for handler in handlers:
        handler.setStream(sys.stderr)
    try:
        yield
    finally:
        for handler, stream in zip(handlers, streams, strict=True):
            handler.setStream(stream)
