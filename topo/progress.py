"""How far long jobs have come. This only counts; controller/cli/bars.py draws the counts on a terminal."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(slots=True, eq=False)
class Job:
    title: str
    total: int | None = None  # None if the end cannot be foreseen
    done: int = 0


# Where someone watches, the jobs that are under way, outermost first.
running: ContextVar[list[Job] | None] = ContextVar("running", default=None)


@contextmanager
def job(title: str, total: int | None = None) -> Iterator[Job]:
    jobs, started = running.get(), Job(title, total)
    if jobs is None:
        jobs = []
    jobs.append(started)
    try:
        yield started
    finally:
        jobs.remove(started)


def track(items: Collection[T], title: str) -> Iterator[T]:
    """The items, counted as one job."""
    with job(title, len(items)) as counted:
        for item in items:
            yield item
            counted.done += 1
