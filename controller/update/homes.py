"""Where a flow belongs when it cannot be there: the path that a user keeps it on, or that a failure took it from."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller.network.model import FlowKey
from controller.network.state import NetworkState, home_name
from controller.plan.model import Path
from controller.update.intent import Edit, Intent


class Home(NamedTuple):
    path: Path
    kept: bool  # by `move --keep`; any other home is forgotten once the flow is back, has expired, or is moved
    waypoints: Path = ()  # of a kept flow: it must pass these when it is elsewhere, too


def home_of(state: NetworkState, key: FlowKey) -> Home | None:
    record = state.record(home_name(key)) if state.records["home"] else None
    return Home(tuple(record["path"]), record["kept"], tuple(record.get("waypoints", ()))) if record else None


def is_kept(state: NetworkState, key: FlowKey) -> bool:
    home = home_of(state, key)
    return home is not None and home.kept


def set_home(state: NetworkState, key: FlowKey, home: Home | None) -> None:
    if home != home_of(state, key):
        state.save(home_name(key), home and home._asdict())


def homeless(intent: Intent) -> list[FlowKey]:
    """The flows that have no home after its edits. The state cannot tell, as a repair may have given them one."""
    homed, edited = set(intent.homed), {edit.name: edit.after for edit in intent.edits}
    return sorted(key for key in intent.targets if not edited.get(home_name(key), key in homed))


def forget_other_homes(state: NetworkState, keys: Iterable[FlowKey], paths: Mapping[FlowKey, Path]) -> None:
    """A repair in the middle of an update takes whatever path a flow is then on for its home. Only `paths` may stay."""
    for key in keys:
        if (home := home_of(state, key)) and home.path != paths.get(key):
            set_home(state, key, None)


def rehome(state: NetworkState, key: FlowKey, home: Home | None) -> tuple[Edit, ...]:
    """The same as part of an intent."""
    if home == home_of(state, key):
        return ()
    return (Edit(home_name(key), state.record(home_name(key)), home and home._asdict()),)
