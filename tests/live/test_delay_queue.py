"""The delay queue by itself: holds are written by hand at d, for what comes from c."""

import asyncio
import contextlib
import struct

from controller.network import frames, rules
from controller.network.step import Flush
from controller.update.holds import SLOTS
from tests.live.support import FAST, SLOW, declare, diamond, drops, host, key, lab, move, until
from tests.overload import LOSS_OR_TIME
from topo.lab.packets import mac_bytes


def flush(src, secret):
    return Flush(key(src, "h2"), SLOW, 0, ("c", 0), secret=secret)


@contextlib.asynccontextmanager
async def held(switch, sources=("h1",), timeout_us=60_000_000):
    async with lab(diamond(0, hosts="adaad"), switch) as (net, controller):
        for src in sources:
            for dst in "h2", "h5":
                await move(controller, src, dst, FAST)
            await hold(controller, src, int(src[1:]), timeout_us)
        async with net.capture("h2") as captured:
            yield net, controller, captured


async def hold(controller, src, secret, timeout_us=60_000_000):
    entry = rules.hold_key(controller.state, flush(src, secret))
    await declare(controller, "d", {entry: ("hold", (int(src[1:]), secret, timeout_us, 0, 0))}, owner=src)


def macs(net, src, dst):
    return mac_bytes(host(net, dst).mac) + mac_bytes(host(net, src).mac)


def packet(net, src, number, size):
    """Of a protocol that no host answers."""
    header = struct.pack("!BBHHHBBHII", 0x45, number % 256, size - 14, number, 0x4000, 64, 253, 0, *key(src, "h2"))
    body = bytes((number + at) % 251 for at in range(size - 34))
    return macs(net, src, "h2") + b"\x08\x00" + header + body


async def send(net, src, packets):
    """Returns once d has them all. A frame to h5 follows each batch on its way, and is not held."""
    last, passed = macs(net, src, "h5") + b"\x12\x34" + bytes(46), asyncio.Semaphore(0)
    async with net.tap("h5", lambda frame: frame == last and passed.release()):
        for start in range(0, len(packets), 16):  # BMv2's queues hold 64
            await net.send(src, *packets[start : start + 16], last)
            await asyncio.wait_for(passed.acquire(), 20)


def bodies(captured):
    return [frame for frame in captured if frame[12:14] == b"\x08\x00"]


async def release(controller, src, secret=None):
    return await controller.turns.markers.open(flush(src, secret or int(src[1:])))


async def test_flows_are_held_apart_and_come_out_whole_and_in_order(switch):
    sources = ("h1", "h3", "h4")
    async with held(switch, sources) as (net, controller, captured):
        sizes = [*range(34, 300, 7), *range(285, 1514, 61), 290, 546, 1314, 1513, 1514]
        sent = {src: [packet(net, src, n, size) for n, size in enumerate(sizes)] for src in sources}
        await asyncio.gather(*(send(net, src, packets) for src, packets in sent.items()))
        assert bodies(captured) == []
        for src in ("h3", "h1", "h4"):
            report = await release(controller, src)
            assert (report.outcome, report.held) == (frames.Outcome.RELEASED, len(sizes))
            await until(lambda: len(bodies(captured)) >= len(sizes))
            assert bodies(captured) == sent[src]
            captured.clear()


async def test_it_parks_1024_full_frames_and_then_opens_by_itself_in_order(switch):
    async with held(switch) as (net, controller, captured):
        sent = [packet(net, "h1", n, 1514) for n in range(SLOTS + 5)]
        await send(net, "h1", sent[:SLOTS])
        assert bodies(captured) == []
        await send(net, "h1", sent[SLOTS:])
        await until(lambda: len(bodies(captured)) >= len(sent))
        assert bodies(captured) == sent
        assert (await release(controller, "h1")).outcome == frames.Outcome.GAVE_UP


async def test_a_hold_whose_marker_never_comes_opens_by_itself_in_order(switch):
    async with held(switch, timeout_us=1_000_000) as (net, _, captured):
        sent = [packet(net, "h1", n, 100) for n in range(31)]
        await send(net, "h1", sent[:30])
        await asyncio.sleep(1)
        await send(net, "h1", sent[30:])
        await until(lambda: len(bodies(captured)) >= len(sent))
        assert bodies(captured) == sent


async def test_a_large_packet_waits_for_one_that_can_fetch_it(switch):
    async with held(switch, timeout_us=1_000_000) as (net, _, captured):
        sent = [packet(net, "h1", n, size) for n, size in enumerate([1514, 100, 1065, 1066])]
        await send(net, "h1", sent[:1])
        await asyncio.sleep(1)
        for each in sent[1:]:
            assert bodies(captured) == [], LOSS_OR_TIME
            await send(net, "h1", [each])
            await asyncio.sleep(0.05)  # for its token to have been tried
        await until(lambda: bodies(captured) and bodies(captured)[-1] == sent[-1])
        assert bodies(captured) == sent, LOSS_OR_TIME


async def test_the_slots_of_a_hold_that_was_never_opened_are_used_again(switch):
    async with held(switch) as (net, controller, captured):
        sent = [packet(net, "h1", n, 100) for n in range(600)]
        await send(net, "h1", sent)
        await hold(controller, "h1", secret=99)
        await send(net, "h1", sent)
        assert (await release(controller, "h1", 99)).outcome == frames.Outcome.RELEASED
        await until(lambda: len(bodies(captured)) >= len(sent))
        assert bodies(captured) == sent


async def test_only_the_controllers_marker_with_the_right_secret_opens_a_hold(switch):
    async with held(switch) as (net, controller, captured):
        await send(net, "h1", [packet(net, "h1", 0, 1514)])
        genuine = frames.marker(key("h1", "h2"), 0, 0, 1, rules.hold_match(controller.state, flush("h1", 1)))
        token = genuine[:14] + b"\x04" + genuine[15:80]
        await net.send("h2", genuine, token, genuine[:60])
        assert (await release(controller, "h1", secret=2)).outcome == frames.Outcome.PASSED
        await until(lambda: drops(controller, "d"), lambda counts: (counts["forged"], counts["malformed"]) == (2, 1))
        assert bodies(captured) == []
        assert (await release(controller, "h1")).held == 1
