"""Refuses a BMv2 that would lose the packets of a hold.

An old BMv2 turns a replica's port above 255 into 255, the CPU port, and neither a write nor a read shows that. A
build of the first p4src/, whose tokens go to such ports, then loses what it parked. A beat sent to one shows it.
"""

import asyncio
import contextlib
from collections.abc import Mapping

from controller.p4rt.errors import SwitchError
from controller.p4rt.session import ANSWER_SECONDS, INJECT, SEND, Session
from controller.p4rt.switch import Action, Changes, Key
from controller.p4rt.writer import Writer
from topo.inventory import CPU_PORT

TOO_OLD = (
    f"its BMv2 cannot clone packets to ports above {CPU_PORT}, so with this program a move would lose those that it "
    "holds; install BMv2 1.15.1 or later"
)

_TOKEN_SESSION: Key = "sessions", (1,)
_TO_A_HIGH_PORT: Action = "replicate", (504,)
_BEATS_GROUP: Key = "groups", (1,)
_TO_NOWHERE: Action = "replicate", (300,)
_BEAT = bytes(12) + b"\x88\xb5\x02" + b"\xff" * 45
_ECHO = bytes(12) + b"\x88\xb5" + bytes(46)


async def refuse_if_too_old(session: Session, writer: Writer, changes: Changes) -> None:
    """Call before `changes` are written to a switch. It may leave the beats' group for them to put right."""
    if changes.get(_TOKEN_SESSION) != _TO_A_HIGH_PORT:
        return
    await writer.write({_BEATS_GROUP: _TO_NOWHERE})
    arrived: asyncio.Queue[bytes] = asyncio.Queue()
    session.intercept = lambda port, frame: arrived.put_nowait(frame)
    # A beat that went astray would be ahead of the echo in the CPU port's queue.
    session.packet_out(INJECT, 0, _BEAT)
    session.packet_out(SEND, CPU_PORT, _ECHO)
    try:
        with contextlib.suppress(TimeoutError):  # discovery reports a switch that sends no packet-ins
            async with asyncio.timeout(ANSWER_SECONDS):
                while (frame := await arrived.get()) != _ECHO:
                    if frame[:15] == _BEAT[:15]:
                        raise SwitchError(TOO_OLD)
    finally:
        session.intercept = None


def was_refused(entries: Mapping[Key, Action]) -> bool:
    """A switch that failed the trial still has its group."""
    return entries.get(_BEATS_GROUP) == _TO_NOWHERE
