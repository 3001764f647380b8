"""Reads tables back and repairs what differs from the controller's intent."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Protocol

from controller import clock
from controller.metrics import Metrics
from controller.network import rules
from controller.network.state import NetworkState
from controller.network.stats import FlowStats
from controller.p4rt.client import Client
from controller.p4rt.switch import Action, Changes, Key, WriteError
from controller.tasks import Tasks

log = logging.getLogger(__name__)

SWITCHES_A_SECOND = 10
SECOND_LOOK_SECONDS = 0.5
REST_SECONDS = 0.3  # after a check, before the same switch is checked again
NAMED_ENTRIES = 3  # in one line of the log


class UsersEntries(Protocol):
    def wanted(self, switch: str) -> dict[Key, Action | None]: ...

    def in_words(self, switch: str, key: Key) -> str: ...


class Feature(Protocol):
    """A part of the controller that has tables of its own."""

    def entries(self, switch: str) -> dict[Key, Action]: ...

    def owns(self, key: Key) -> bool: ...


class Audit:
    def __init__(
        self,
        state: NetworkState,
        stats: FlowStats,
        metrics: Metrics,
        tasks: Tasks,
        interval: float,
        undecided: Callable[[str, Key], bool],
        users: UsersEntries,
        features: Sequence[Feature],
    ) -> None:
        """`undecided` says whether work under way may or may not have written a switch's key."""
        self._state = state
        self._stats = stats
        self._metrics = metrics
        self._tasks = tasks
        self._undecided = undecided
        self._users = users
        self._features = features
        self._pause = interval / len(state.inventory.switches)
        if len(state.inventory.switches) > SWITCHES_A_SECOND * 10:
            self._pause = max(self._pause, 1 / SWITCHES_A_SECOND)
        self._checking: set[str] = set()
        tasks.repeat("read-back", self._round, 0)
        state.on_rewired.append(self.check_soon)

    def corrections(self, switch: str, found: dict[Key, Action]) -> dict[Key, Action | None]:
        # The user's come first: a switch must not forward before it has its firewall.
        wanted = self._users.wanted(switch) | rules.wanted(self._state, switch)
        for feature in self._features:
            wanted |= feature.entries(switch)
        return {
            key: wanted.get(key)
            for key in [*found, *wanted]
            if found.get(key) != wanted.get(key)
            and not self._undecided(switch, key)
            and (rules.is_ours(key) or any(feature.owns(key) for feature in self._features))
        }

    def report_removals(self, switch: str, changes: Changes, level: int) -> None:
        """Says which of these corrections remove an entry that the controller has never asked for."""
        removed = [key for key, action in changes.items() if action is None]
        if removed and (unknown := sorted(set(removed) - self._users.wanted(switch).keys())):
            named = "; ".join(self._users.in_words(switch, key) for key in unknown[:NAMED_ENTRIES])
            log.log(
                level,
                "%s: removed %d entries that someone else wrote, or that were left over: %s%s. "
                "To keep an entry in a table of your own, add it with `hitless table add`",
                *(switch, len(unknown), named, "; ..." if len(unknown) > NAMED_ENTRIES else ""),
            )

    async def _round(self) -> None:
        for name in self._state.inventory.switches:
            await asyncio.sleep(self._pause)
            await clock.wait_while(self._state.moving, clock.now() + 4 * self._pause)
            self.check_soon(name)

    def check_soon(self, name: str) -> None:
        switch = self._state.switches.get(name)
        if isinstance(switch, Client) and switch.state == "up" and name not in self._checking:
            self._checking.add(name)
            self._tasks.spawn(self._check(switch))

    async def _check(self, switch: Client) -> None:
        """A difference counts only if a second look finds it too: the first may have crossed a write."""
        try:
            await self._stats.read_drops(switch)
            found = await switch.read_entries()
            if found is None or not (suspect := self.corrections(switch.name, found)):
                return
            switch.untouched = set(suspect)
            await asyncio.sleep(SECOND_LOOK_SECONDS)
            again = await switch.read_entries()
            if again is None:
                return
            await self._state.store.catch_up()  # what differs may be the work of another controller
            wrong = {
                key: action
                for key, action in self.corrections(switch.name, again).items()
                if key in switch.untouched and suspect[key] == action
            }
            if wrong:
                await switch.overwrite(wrong, again)
                self._metrics.repaired.inc(len(wrong))
                tables = ", ".join(sorted({table for table, _ in wrong}))
                log.warning("%s: repaired %d entries that had been changed, in %s", switch.name, len(wrong), tables)
                self.report_removals(switch.name, wrong, logging.WARNING)
        except WriteError as error:
            log.warning("%s", error)
        finally:
            switch.untouched = set()
            asyncio.get_running_loop().call_later(REST_SECONDS, self._checking.discard, switch.name)
