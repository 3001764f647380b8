"""A running controller as Python sees it. Every answer is the JSON of the HTTP API, as dicts and lists."""

import os
from collections.abc import Sequence
from typing import Any, Protocol
from urllib.parse import quote, urlencode

from controller.apps.scheduler import submit
from controller.plan.files import update_to_json
from controller.plan.model import Update
from topo.errors import HitlessError
from topo.formats.text import read_json

Row = dict[str, Any]
Switches = str | Sequence[str]  # one name, or several


class Requests(Protocol):
    address: str

    def get(self, path: str) -> Any: ...

    def post(self, path: str, body: object) -> Any: ...

    def wait(self, update: Row, seconds: float) -> Any: ...


def _listed(switches: Switches) -> list[str]:
    return [switches] if isinstance(switches, str) else list(switches)


def _cell(switch: str | None, name: str, index: int | None) -> Row:
    return {"switches": None if switch is None else [switch], "name": name, "index": index}


class Client:
    """A change returns its update once that has ended, and raises HitlessError if it was refused or failed.

    Its keywords are the options of the command of the same name, such as `dry_run`. `scheduler` may be a function.
    """

    _api: Requests

    def __init__(self, api: Requests) -> None:
        self._api = api

    def switches(self) -> list[Row]:
        return list(self._api.get("/v1/switches"))

    def links(self) -> list[Row]:
        return list(self._api.get("/v1/links"))

    def hosts(self) -> list[Row]:
        return list(self._api.get("/v1/hosts"))

    def flows(self) -> list[Row]:
        return list(self._api.get("/v1/flows"))

    def updates(self) -> list[Row]:
        """The last hundred, the oldest first."""
        return list(self._api.get("/v1/updates"))

    def timeline(self, update: Row | str | int) -> Row:
        """What happened to each flow of an update, which is given as a change returned it, or by its id."""
        id = update.get("id") if isinstance(update, dict) else update
        return dict(self._api.get(f"/v1/updates/{quote(str(id), safe='')}/timeline"))

    def path(self, src: str, dst: str) -> list[str] | None:
        """The switches that the flow from `src` to `dst` passes, or None if there is no such flow."""
        flow = self._flow(src, dst)
        return flow["path"] if flow else None

    def move(self, src: str, dst: str, via: Switches | None = None, through: Switches = (), **options: object) -> Row:
        """`via` may leave out the hosts' own switches. `through` names switches that each packet must pass."""
        path = None if via is None else _listed(via)
        return self._change("move", src=src, dst=dst, via=path, through=_listed(through), **options)

    def release(self, src: str, dst: str, **options: object) -> Row:
        return self._change("release", src=src, dst=dst, **options)

    def drain(self, *switches: str, **options: object) -> Row:
        """Empties one switch, or the link between two."""
        return self._change("drain", switches=switches, **options)

    def undrain(self, *switches: str, **options: object) -> Row:
        return self._change("undrain", switches=switches, **options)

    def apply(self, update: Update | Row | str | os.PathLike[str], **options: object) -> Row:
        """`update` is a `hitless.Update`, an update file, or the content of one."""
        if isinstance(update, Update):
            return self._change("apply", update=update_to_json(update), **options)
        content = update if isinstance(update, dict) else read_json(os.fspath(update))
        return self._change("apply", update=content, **options)

    def rebalance(self, **options: object) -> Row:
        return self._change("rebalance", **options)

    def table_add(self, switch: str | None, *entries: Row) -> None:
        """Entries are as in a runtime JSON file. A `switch` of None stands for all."""
        self._api.post("/v1/tables/add", {"switches": None if switch is None else [switch], "entries": entries})

    def table_delete(self, switch: str | None, *entries: Row) -> None:
        self._api.post("/v1/tables/delete", {"switches": None if switch is None else [switch], "entries": entries})

    def table_show(self, switch: str, name: str | None = None) -> list[Row]:
        """What the switch has in one table, counter or meter, or in all of the user's."""
        query = f"?name={quote(name, safe='')}" if name else ""
        return list(self._api.get(f"/v1/tables/{quote(switch, safe='')}{query}"))

    def register_show(self, switch: str, name: str, index: int | None = None) -> list[int]:
        """The values of all of its cells, or a list of the one at `index`."""
        query = urlencode({"name": name} if index is None else {"name": name, "index": index})
        return list(self._api.get(f"/v1/registers/{quote(switch, safe='')}?{query}"))

    def register_set(self, switch: str | None, name: str, index: int, value: int) -> None:
        """A `switch` of None stands for all. The value is not written again after a restart."""
        self._api.post("/v1/registers/set", _cell(switch, name, index) | {"value": value})

    def register_reset(self, switch: str | None, name: str, index: int | None = None) -> None:
        """Sets a register or a counter to 0: all of it, or the cell at `index`."""
        self._api.post("/v1/registers/reset", _cell(switch, name, index))

    def _flow(self, src: str, dst: str) -> Row | None:
        # Not through `hosts` and `flows`, which are names that an app may well give to its own data.
        names = {host["ip"]: host["name"] for host in self._api.get("/v1/hosts")}
        wanted = names.get(src) or src, names.get(dst) or dst, None
        flows = self._api.get("/v1/flows")
        return next((flow for flow in flows if (flow["src"], flow["dst"], flow.get("match")) == wanted), None)

    def _change(self, kind: str, **order: object) -> Row:
        def ended(update: Row) -> Row:
            while update["state"] in ("queued", "running"):
                update = self._api.wait(update, 30)
            return update

        update = submit(self._api.post, ended, kind, order)
        if update["state"] in ("refused", "failed"):
            raise HitlessError(update["message"])
        return update
