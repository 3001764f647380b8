"""An update as users see it, and the history of them."""

import asyncio
import time
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from controller.network.state import NetworkState
from controller.store.base import Record

HISTORY = 100

JobState = Literal["queued", "running", "done", "planned", "refused", "failed"]


@dataclass
class Job:
    id: str
    kind: str
    what: str
    state: JobState = "queued"
    message: str = ""
    submitted: float = field(default_factory=time.time)
    scheduler: str = "auto"
    guarantees: list[str] = field(default_factory=list)
    flows: int = 0
    step: int = 0
    steps: int = 0
    rounds: int = 0
    writes: int = 0
    held: int = 0
    seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def over(self) -> bool:
        return self.state not in ("queued", "running")

    def note(self, remark: str) -> None:
        if remark not in self.message:
            self.message = f"{self.message}; {remark}" if self.message else remark


class History:
    """The last updates of all controllers are stored. This one's also keep their plans, in memory."""

    def __init__(self, state: NetworkState, prefix: str) -> None:
        """The `prefix` of its ids tells this controller's jobs from those of others."""
        self._state = state
        self._prefix = prefix
        self._own: dict[str, tuple[Job, asyncio.Event]] = {}
        self._count = 0

    def new(self, kind: str, what: str) -> Job:
        numbers = (key.removeprefix(self._prefix) for key in self._state.records["job"] if key.startswith(self._prefix))
        self._count = 1 + max([self._count, *(int(number) for number in numbers if number.isdigit())])
        return self._adopt(Job(f"{self._prefix}{self._count}", kind, what))

    def resume(self, id: str) -> Job:
        """Takes over a job that was running when its controller stopped."""
        record: Record = self._state.records["job"].get(id) or {"id": id, "kind": "recovery", "what": "recovery"}
        return self._adopt(replace(Job(**record), state="running"))

    def enter(self, job: Job, state: JobState, message: str) -> None:
        """The only place where a job's state changes."""
        job.state, job.message = state, message
        if job.over and job.id in self._own:
            self._own[job.id][1].set()

    def _adopt(self, job: Job) -> Job:
        self._own[job.id] = job, asyncio.Event()
        for old in [key for key, (other, _) in self._own.items() if other.over][:-HISTORY]:
            del self._own[old]
        return job

    def save(self, job: Job) -> None:
        state = self._state
        state.save(("job", job.id), _summary(job))
        for record in self.all()[:-HISTORY]:
            state.save(("job", record["id"]), None)

    def all(self) -> list[Record]:
        stored = self._state.records["job"]
        waiting = {key: _summary(job) for key, (job, _) in self._own.items() if not job.over}
        return sorted((stored | waiting).values(), key=lambda record: record["submitted"])

    async def get(self, id: str, wait: float | None = 0) -> Job | None:
        """Waits up to `wait` seconds for the job to end."""
        if id not in self._own:
            record = self._state.records["job"].get(id)
            return Job(**record) if record else None
        job, ended = self._own[id]
        if not ended.is_set() and wait != 0:
            waiter = asyncio.ensure_future(ended.wait())
            await asyncio.wait([waiter], timeout=wait)
            waiter.cancel()
        return job


def _summary(job: Job) -> Record:
    details = {name: value for name, value in job.details.items() if not isinstance(value, dict | list)}
    return asdict(Job(**{**vars(job), "details": details}))
