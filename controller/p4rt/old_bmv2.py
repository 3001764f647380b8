"""Refuses a BMv2 that would lose the packets of a hold.

An old BMv2 turns a replica's port above 255 into 255, the CPU port, and neither a write nor a read shows that. A
build of the first p4src/, whose tokens go to such ports, then loses what it parked. A heartbeat sent to one shows it.
"""

import asyncio
import contextlib
from collections.abc import Mapping

from controller import clock, timing
from controller.p4rt.errors import SwitchError
from controller.p4rt.session import INJECT, SEND, Session
from controller.p4rt.switch import GROUPS, SESSIONS, Action, Changes, Key, copy_to
from topo.inventory import CPU_PORT

TOO_OLD = (
    f"its BMv2 cannot clone packets to ports above {CPU_PORT}, so with this program a move would lose those that it "
    "holds; install BMv2 1.15.1 or later"
)

TRIAL: dict[Key, Action] = {(GROUPS, (1,)): copy_to(300)}  # the group of the heartbeats, to a port that no switch has
_HEARTBEAT = bytes(12) + b"\x88\xb5\x02" + b"\xff" * 45
_ECHO = bytes(12) + b"\x88\xb5" + bytes(46)


def needs_trial(changes: Changes) -> bool:
    """Whether these would send tokens to a high port."""
    return changes.get((SESSIONS, (1,))) == copy_to(504)


async def refuse_if_too_old(session: Session) -> None:
    """The switch must have the entry of TRIAL."""
    arrived: asyncio.Queue[bytes] = asyncio.Queue()
    session.intercept = lambda port, frame: arrived.put_nowait(frame)
    # A heartbeat that went astray would be ahead of the echo in the CPU port's queue.
    session.packet_out(INJECT, 0, _HEARTBEAT)
    session.packet_out(SEND, CPU_PORT, _ECHO)
    try:
        with contextlib.suppress(TimeoutError):  # discovery reports a switch that sends no packet-ins
            async with clock.timeout(timing.ANSWER):
                while (frame := await arrived.get()) != _ECHO:
                    if frame[:15] == _HEARTBEAT[:15]:
                        raise SwitchError(TOO_OLD)
    finally:
        session.intercept = None


def was_refused(entries: Mapping[Key, Action]) -> bool:
    """A switch that failed the trial still has its group."""
    return TRIAL.items() <= entries.items()
