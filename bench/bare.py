"""The limit that the switches set: the controller's own rules, written with nothing else to do."""

import asyncio
from collections.abc import Sequence

from controller.core import Controller
from controller.network import rules
from controller.network.model import Flow
from controller.p4rt.client import Client
from controller.p4rt.session import Batch, Session
from controller.p4rt.switch import Key
from controller.p4rt.wanted import Either, by_switch


class BareWrites:
    """One request for each switch of each setup, all encoded beforehand."""

    def __init__(self, controller: Controller, setups: Sequence[Sequence[Flow]]) -> None:
        self._setups: list[list[tuple[Session, Batch]]] = []
        self._written: dict[Session, set[Key]] = {}
        state = controller.state
        for flows in setups:
            requests = []
            wanted = {at: want for flow in flows for at, want in rules.of_flow(state, state, flow, True).items()}
            for name, keys in by_switch(wanted).items():
                switch = state.switches[name]
                entries = {key: want for key in keys if not isinstance(want := wanted[name, key], Either)}
                assert isinstance(switch, Client) and switch.session
                written = self._written.setdefault(switch.session, set())
                updates = [(key, action, False) for key, action in entries.items() if key not in written]
                written.update(entries)
                requests.append((switch.session, switch.session.batch(updates)))
            self._setups.append(requests)

    async def install(self, at_once: int = 1) -> None:
        setups = iter(self._setups)

        async def work() -> None:
            for requests in setups:
                if any(await asyncio.gather(*(session.write(request) for session, request in requests))):
                    raise RuntimeError("a bare write failed")

        await asyncio.gather(*(work() for _ in range(at_once)))

    async def remove(self) -> None:
        for session, keys in self._written.items():
            await session.write(session.batch([(key, None, True) for key in keys]))
