"""Looks at switches without changing them, as the client with the lowest election id."""

import asyncio

import grpc

from controller.p4rt import errors, old_bmv2
from controller.p4rt.errors import SwitchError
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.session import SEND, Session
from topo.inventory import CPU_PORT, Device, Inventory

AT_ONCE = 32
ECHO_SECONDS = 1.0


async def examine_all(inventory: Inventory, pipeline: Pipeline) -> list[tuple[str, str, str]]:
    """For each switch: its name, "ok", "unsure" or "wrong", and a remark."""
    turns = asyncio.Semaphore(AT_ONCE)

    async def examine(device: Device) -> tuple[str, str, str]:
        try:
            async with turns, Session(device, inventory.tls, pipeline, 1) as session:
                return device.name, *await _examine(session, pipeline)
        except grpc.aio.AioRpcError as error:
            return device.name, "wrong", errors.explain(error, device)
        except SwitchError as error:
            return device.name, "wrong", str(error)

    return await asyncio.gather(*map(examine, inventory.switches.values()))


async def _examine(session: Session, pipeline: Pipeline) -> tuple[str, str]:
    primary = await session.arbitrate()
    cookie = await session.cookie()
    if not primary:
        if cookie != pipeline.cookie:
            raise SwitchError(errors.ANOTHER_PRIMARY)
        return "ok", "runs this program, under a controller; a second one would wait for that to stop"
    if cookie != pipeline.cookie:
        state = "has no pipeline yet" if cookie is None else "runs a pipeline that does not match"
        return "unsure", f"{state}, or another device id; `hitless run` will push this program, and then tell which"
    echoed = asyncio.Event()
    reader = asyncio.ensure_future(session.next_role(lambda port, frame: echoed.set()))
    session.packet_out(SEND, CPU_PORT, bytes(60))
    try:
        await asyncio.wait_for(echoed.wait(), ECHO_SECONDS)
    except TimeoutError:
        raise SwitchError(errors.NO_CPU_PORT) from None
    finally:
        reader.cancel()
    if old_bmv2.was_refused(await session.read_entries()):
        raise SwitchError(old_bmv2.TOO_OLD)
    return "ok", "runs this program, and has no controller"
