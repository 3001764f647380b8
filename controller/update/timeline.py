"""What happened to each flow of an update, and when. Recording reads the clock and keeps references, and no more."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache

from controller import clock
from controller.network.cables import switches_of
from controller.network.model import Flow, FlowKey
from controller.network.state import NetworkState
from controller.network.step import Step
from controller.plan.model import Path
from controller.store.base import Record
from controller.update.intent import Intent
from controller.update.turn import Result

FORMAT = 1
TIMES = ("began", "ready", "staged", "turned", "released", "ended")
MOST_STORED = 30_000  # in `size`, which is about a tenth of the bytes
AFTER_A_CRASH = (
    "its controller stopped meanwhile, and what had happened until then is not known; times count from the takeover"
)

Cause = FlowKey | str  # of a wait


@dataclass(slots=True)
class Turn:
    """A flow's step that changes what happens to its packets. A time stays None if it did not get that far."""

    step: int | None  # of the update, from 1
    before: Flow
    change: Step
    path: Path  # afterwards
    back: bool  # whether it belongs to a roll-back
    waited_for: list[Cause]
    began: float
    ready: float | None = None  # it waits for nothing more
    staged: float | None = None  # its forks and holds were sent
    turned: float | None = None  # they had landed, and the marker or write that turns it was sent
    released: float | None = None  # its old path was empty, and its holds had let everything go
    ended: float | None = None
    held: int = 0
    fault: str | None = None

    def end(self, result: Result | None) -> None:
        """With no `result`, the flow was not turned."""
        self.ended = clock.now()
        if result is None:
            self.path, self.fault = self.before.path, "not turned, since the plan was given up"
            return
        self.held = result.held
        if result.unsure:
            self.fault = f"{', '.join(sorted(result.unsure))} did not answer, and may have turned it"
        elif result.failed:
            self.fault = f"a write to {', '.join(sorted(result.failed))} failed"
        elif result.unheard:
            self.fault = "its marker or its hold was lost"
        elif result.holds_given_up:
            self.fault = "its hold gave up early"
        elif self.change.flushes:
            self.released = self.ended
        if result.failed:
            after = self.before.after(result.made(self.before, self.change))
            unchanged = (after.path, after.admitted) == (self.before.path, self.before.admitted)
            self.path, self.turned = after.path, None if unchanged and not result.unsure else self.turned

    @property
    def does(self) -> str:
        if self.change.admit is not None:
            return "split off" if self.change.admit else "rejoin"
        moves = self.path != self.before.path or self.before.after(self.change).path != self.path
        does = ["move"] if moves else ["change tag"] if self.change.flushes else []
        if self.change.limit:
            does.append("lift throttle" if self.change.limit[0] is None else "throttle")
        return " and ".join(does) or "write"


@dataclass(slots=True)
class _Line:
    name: str
    old: Path
    new: Path
    turns: list[Turn] = field(default_factory=list)


class Timeline:
    def __init__(self, after_a_crash: bool = False) -> None:
        self._start = clock.now()
        self._planned: float | None = None
        self._end: float | None = None
        self._after_a_crash = after_a_crash
        self._lines: dict[FlowKey, _Line] = {}

    def add_flow(self, key: FlowKey, name: str, old: Path, new: Path, back: bool = False) -> None:
        """A flow keeps the old path of its first plan, and has the new path of its last that was not a way `back`."""
        line = self._lines.setdefault(key, _Line(name, old, new))
        line.new = line.new if back else new

    def resume(self, intent: Intent, name: Callable[[FlowKey], str]) -> None:
        """After a crash. The turns so far are the steps that were repeated."""
        for turn in (turn for line in self._lines.values() for turn in line.turns):
            turn.back = intent.is_rollback
        for key, path in intent.targets.items() if not intent.is_rollback else ():
            line = self._lines.setdefault(key, _Line(name(key), path, path))
            line.old, line.new = intent.origins.get(key, path), path

    def add_turn(self, turn: Turn) -> None:
        self._lines[turn.before.key].turns.append(turn)

    def add_plan(self) -> None:
        self._planned = clock.now() if self._planned is None else self._planned

    def close(self) -> None:
        self._end = clock.now()

    def record(self, state: NetworkState, most: float = float("inf")) -> Record:
        """Its times are seconds since the update began. Flows beyond a `size` of `most` are left out."""
        several = any(link.further for link in state.all_links())
        shown = cache(lambda path: (switches_of(path), state.exits(path) if several else []))
        flows, total = [], 0
        for line in self._lines.values():
            flow: Record = {"flow": line.name, "held": sum(turn.held for turn in line.turns)}
            (flow["old"], flow["old_cables"]), (flow["new"], flow["new_cables"]) = shown(line.old), shown(line.new)
            flow["turns"] = [self._row(turn, *shown(turn.path)) for turn in line.turns]
            if (total := total + size([flow])) > most:
                break
            flows.append(flow)
        notes = [AFTER_A_CRASH] if self._after_a_crash else []
        if len(flows) < len(self._lines):
            notes.append(f"only {len(flows):,} of its {len(self._lines):,} flows were stored")
        seconds = self._since(clock.now() if self._end is None else self._end)
        times = {"planned": None if self._after_a_crash else self._since(self._planned), "seconds": seconds}
        return {"format": FORMAT, **times, "complete": not notes, "notes": notes, "flows": flows}

    def _row(self, turn: Turn, path: Path, cables: Iterable[str]) -> Record:
        causes = [each if isinstance(each, str) else self._lines[each].name for each in dict.fromkeys(turn.waited_for)]
        row: Record = {"step": turn.step, "does": turn.does, "path": path, "cables": cables}
        row |= {"back": turn.back, "waited_for": causes}
        return (
            row | {name: self._since(getattr(turn, name)) for name in TIMES} | {"held": turn.held, "fault": turn.fault}
        )

    def _since(self, time: float | None) -> float | None:
        return None if time is None else (time - self._start) * 1e6 // 1 / 1e6  # `round` takes longer


def size(flows: Iterable[Record]) -> int:
    return sum(
        len(flow["old"]) + len(flow["new"]) + sum(24 + len(t["path"]) + len(t["waited_for"]) for t in flow["turns"])
        for flow in flows
    )
