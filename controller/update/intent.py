"""What an update is meant to do, as a value that is stored whole. Rollback and recovery are functions of it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from controller.network.model import Flow, FlowKey, Place, Wish
from controller.network.state import NetworkState, key_text, wish_name
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.plan.planner import Scheduler, scheduler_names
from controller.store.base import Name, Record
from topo.errors import unknown


@dataclass(frozen=True)
class Options:
    scheduler: Scheduler = "auto"
    per_packet: bool = False
    dry_run: bool = False
    allow_congestion: bool = False
    own_plan: bool = False  # change nothing, but say what the caller's own scheduler has to plan

    def __post_init__(self) -> None:
        if isinstance(self.scheduler, str) and self.scheduler not in scheduler_names():
            raise unknown("scheduler", self.scheduler, scheduler_names())
        if self.own_plan:
            object.__setattr__(self, "dry_run", True)


class Edit(NamedTuple):
    """A wish or a drain, which changes when the update starts and changes back if it is rolled back."""

    name: Name
    before: Record | None
    after: Record | None


def wishing(state: NetworkState, wishes: Mapping[FlowKey, Wish]) -> tuple[Edit, ...]:
    """The edits that give flows these wishes."""
    before = {key: state.wish(key)._asdict() for key in wishes if key in state.flows or key in state.wishes}
    return tuple(Edit(wish_name(key), before.get(key), wish._asdict()) for key, wish in wishes.items())


@dataclass(frozen=True)
class Intent:
    targets: Mapping[FlowKey, Path]
    options: Options = field(default_factory=Options)
    edits: tuple[Edit, ...] = ()
    avoid: Place = ()  # what it is about to drain
    new_flows: tuple[Flow, ...] = ()  # to be installed first, if the plan passes
    waypoints: Mapping[FlowKey, Path] = field(default_factory=dict)  # in place of those of a flow's wish
    split: FlowKey | None = None  # a class that gets its traffic before the flows move,
    rejoin: FlowKey | None = None  # and one that gives it back afterwards

    # These overrule what the controller knows.
    rates: Mapping[FlowKey, float] = field(default_factory=dict)
    capacities: Mapping[Place, float] = field(default_factory=dict)
    table_sizes: Mapping[str, int] = field(default_factory=dict)
    overbooking: float = 1.0  # the planner may fill links to this multiple of their capacity

    optional: bool = False  # if the flows cannot be moved, make the edits without moving them
    best_effort: bool = False  # a repair: it waits for no switch that is away, and needs no store

    # Filled in when it starts.
    origins: Mapping[FlowKey, Path] = field(default_factory=dict)
    measured: Mapping[FlowKey, Usage] = field(default_factory=dict)  # serves a controller that has no rates yet
    is_rollback: bool = False

    def under(self, scheduler: Scheduler) -> Self:
        return replace(self, options=replace(self.options, scheduler=scheduler))

    def rollback(self) -> Self:
        """The way back. It keeps every limit and guarantee, and takes the scheduler that minds them all."""
        return replace(
            self.under("auto"),
            targets=self.origins,
            edits=tuple(Edit(name, after, before) for name, before, after in self.edits),
            avoid=(),
            split=self.rejoin,
            rejoin=self.split,
            optional=False,
            is_rollback=True,
        )

    def record(self) -> Record:
        """Of an intent that has started, and so has no new flows left."""
        record: Record = {name: list(getattr(self, name).items()) for name in _MAPPINGS}
        record |= {
            name: getattr(self, name) for name in ("edits", "avoid", "split", "rejoin", "overbooking", "optional")
        }
        record["waypoints"] = {key_text(key): stops for key, stops in self.waypoints.items()}
        record |= {name: getattr(self.options, name) for name in ("per_packet", "dry_run", "allow_congestion")}
        # A user's own scheduler is out of reach of whoever takes this up after a crash.
        scheduler = self.options.scheduler if isinstance(self.options.scheduler, str) else "auto"
        return record | {"scheduler": scheduler, "undoing": self.is_rollback}

    @classmethod
    def load(cls, record: Record) -> Self:
        return cls(
            targets={tuple(key): tuple(path) for key, path in record["targets"]},
            options=Options(record["scheduler"], record["per_packet"], allow_congestion=record["allow_congestion"]),
            edits=tuple(Edit(tuple(name), before, after) for name, before, after in record["edits"]),
            avoid=tuple(record["avoid"]),
            waypoints={tuple(json.loads(key)): tuple(stops) for key, stops in record["waypoints"].items()},
            split=record["split"] and tuple(record["split"]),
            rejoin=record["rejoin"] and tuple(record["rejoin"]),
            rates={tuple(key): mbps for key, mbps in record["rates"]},
            capacities={tuple(ends): mbps for ends, mbps in record["capacities"]},
            table_sizes=dict(record["table_sizes"]),
            overbooking=record["overbooking"],
            optional=record["optional"],
            origins={tuple(key): tuple(path) for key, path in record["origins"]},
            measured={tuple(key): Usage(*usage) for key, usage in record["measured"]},
            is_rollback=record["undoing"],
        )


_MAPPINGS = ("targets", "rates", "capacities", "table_sizes", "origins", "measured")
