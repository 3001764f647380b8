"""Where a flow belongs when it cannot be there: the path that a user keeps it on, or that a failure took it from."""

import json
from typing import NamedTuple

from controller.network.model import FlowKey
from controller.network.state import NetworkState
from controller.plan.model import Path
from controller.store.base import Name
from controller.update.intent import Edit


class Home(NamedTuple):
    path: Path
    kept: bool  # by `move --keep`; any other home is forgotten once the flow is back, has expired, or is moved


def _name(key: FlowKey) -> Name:
    return "home", json.dumps(key)


def home_of(state: NetworkState, key: FlowKey) -> Home | None:
    record = state.record(_name(key)) if state.records["home"] else None
    return Home(tuple(record["path"]), record["kept"]) if record else None


def is_kept(state: NetworkState, key: FlowKey) -> bool:
    home = home_of(state, key)
    return home is not None and home.kept


def set_home(state: NetworkState, key: FlowKey, home: Home | None) -> None:
    if home != home_of(state, key):
        state.save(_name(key), home and home._asdict())


def rehome(state: NetworkState, key: FlowKey, home: Home | None) -> tuple[Edit, ...]:
    """The same as part of an intent."""
    if home == home_of(state, key):
        return ()
    return (Edit(_name(key), state.record(_name(key)), home and home._asdict()),)
