"""What an update is meant to do, as a value that is stored whole. Rollback and recovery are functions of it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple, Self

from controller.network.model import Flow, FlowKey, Place
from controller.network.state import key_text
from controller.network.usage import Usage
from controller.plan.model import Path
from controller.plan.planner import scheduler_names
from controller.store.base import Name, Record
from topo.errors import unknown


@dataclass(frozen=True)
class Options:
    scheduler: str = "auto"
    per_packet: bool = False
    dry_run: bool = False
    allow_congestion: bool = False

    def __post_init__(self) -> None:
        if self.scheduler not in scheduler_names():
            raise unknown("scheduler", self.scheduler, scheduler_names())


class Edit(NamedTuple):
    """A stored record, such as a drain, that changes when the update starts and changes back if it is rolled back."""

    name: Name
    before: Record | None
    after: Record | None


@dataclass(frozen=True)
class Intent:
    targets: Mapping[FlowKey, Path]
    options: Options = field(default_factory=Options)
    edits: tuple[Edit, ...] = ()
    avoid: Place = ()  # what it is about to drain
    new_flows: tuple[Flow, ...] = ()  # to be installed first, if the plan passes
    waypoints: Mapping[FlowKey, Path] = field(default_factory=dict)  # in place of those that a flow is kept through
    split_off: tuple[FlowKey, ...] = ()  # classes that were made for this update, and go if it does not succeed
    rejoins: tuple[FlowKey, ...] = ()  # classes to be rejoined once it has succeeded

    # These overrule what the controller knows.
    rates: Mapping[FlowKey, float] = field(default_factory=dict)
    capacities: Mapping[Place, float] = field(default_factory=dict)
    table_sizes: Mapping[str, int] = field(default_factory=dict)
    overbooking: float = 1.0  # the planner may fill links to this multiple of their capacity

    optional: bool = False  # if the flows cannot be moved, make the edits without moving them
    best_effort: bool = False  # a repair: it waits for no switch that is away, and needs no store

    # Filled in when it starts.
    origins: Mapping[FlowKey, Path] = field(default_factory=dict)
    homed: tuple[FlowKey, ...] = ()  # the flows that had a home, before the edits
    measured: Mapping[FlowKey, Usage] = field(default_factory=dict)  # serves a controller that has no rates yet
    is_rollback: bool = False

    def rollback(self) -> Self:
        """The way back. It keeps every limit and guarantee, and takes the scheduler that minds them all."""
        return replace(
            self,
            targets=self.origins,
            options=replace(self.options, scheduler="auto"),
            edits=tuple(Edit(name, after, before) for name, before, after in self.edits),
            avoid=(),
            optional=False,
            is_rollback=True,
        )

    def record(self) -> Record:
        """Of an intent that has started, and so has no new flows left."""
        mappings = {name: list(getattr(self, name).items()) for name in _MAPPINGS}
        rest = {"edits": self.edits, "avoid": self.avoid, "overbooking": self.overbooking, "optional": self.optional}
        rest["waypoints"] = {key_text(key): stops for key, stops in self.waypoints.items()}
        rest |= {"split_off": self.split_off, "rejoins": self.rejoins, "homed": self.homed}
        return mappings | rest | asdict(self.options) | {"undoing": self.is_rollback}

    @classmethod
    def load(cls, record: Record) -> Self:
        """What the first release stored has only `targets`, `per_packet` and `undoing`."""
        return cls(
            targets={tuple(key): tuple(path) for key, path in record["targets"]},
            options=Options(
                record.get("scheduler", "auto"),
                record["per_packet"],
                allow_congestion=record.get("allow_congestion", False),
            ),
            edits=tuple(Edit(tuple(name), before, after) for name, before, after in record.get("edits", ())),
            avoid=tuple(record.get("avoid", ())),
            waypoints={tuple(json.loads(key)): tuple(stops) for key, stops in record.get("waypoints", {}).items()},
            split_off=tuple(map(tuple, record.get("split_off", ()))),
            rejoins=tuple(map(tuple, record.get("rejoins", ()))),
            rates={tuple(key): mbps for key, mbps in record.get("rates", ())},
            capacities={tuple(ends): mbps for ends, mbps in record.get("capacities", ())},
            table_sizes=dict(record.get("table_sizes", ())),
            overbooking=record.get("overbooking", 1.0),
            optional=record.get("optional", False),
            origins={tuple(key): tuple(path) for key, path in record.get("origins", ())},
            homed=tuple(map(tuple, record.get("homed", ()))),
            measured={tuple(key): Usage(*usage) for key, usage in record.get("measured", ())},
            is_rollback=record["undoing"],
        )


_MAPPINGS = ("targets", "rates", "capacities", "table_sizes", "origins", "measured")
