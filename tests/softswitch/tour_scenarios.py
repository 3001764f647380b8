"""Seeded packets and writes for the tour program. Each function is run on both switches."""

import asyncio
import random
from enum import IntEnum

import grpc
from finsy.proto import p4r

from tests.softswitch.programs import DELETE, INSERT, MODIFY, group, rates, session
from topo.softswitch.hashes import csum16, pack

Op = IntEnum(
    "Op",
    "ARITHMETIC SIGNED WIDE HASH REGISTER COUNT METER EXACT LPM TERNARY RANGE CONSTANT MULTICAST CLONE_IN CLONE_OUT "
    "RESUBMIT RECIRCULATE DIGEST EXIT TRUNCATE DROP HEADERS RANDOM GROW SPIN ASSERT ODD_LPM",
)


def ethernet(ether_type, last_source_byte=0):
    return bytes(range(1, 12)) + bytes([last_source_byte]) + ether_type.to_bytes(2)


def order(op, n=0, port=2, small=0, signed_small=0, a=0, b=0, payload=b"tail"):
    fields = [(op, 8), (n, 7), (port, 9), (small, 12), (signed_small, 12), (a, 32), (b, 32)]
    return ethernet(0x1000) + pack(fields) + payload


def _number(rng, width):
    top = 1 << width
    return rng.choice([0, 1, top - 1, top // 2, top // 2 - 1]) if rng.random() < 0.3 else rng.randrange(top)


def _any_order(rng, op, **fixed):
    widths = {"n": 7, "small": 12, "signed_small": 12, "a": 32, "b": 32}
    return 1, order(op, **{name: _number(rng, width) for name, width in widths.items()} | fixed)


async def _send_all(client, frames):
    """In batches that fit an egress queue."""
    frames = list(frames)
    for start in range(0, len(frames), 40):
        await client.send(*frames[start : start + 40])


async def expressions(client):
    await client.start()
    rng = random.Random(1)
    for op in (Op.ARITHMETIC, Op.SIGNED, Op.WIDE, Op.HASH, Op.REGISTER):
        await _send_all(client, (_any_order(rng, op) for _ in range(80)))
    for op in (Op.EXIT, Op.TRUNCATE, Op.DROP, Op.HEADERS, Op.RANDOM):
        await _send_all(client, (_any_order(rng, op) for _ in range(10)))


def _ipv4(rng):
    words = rng.choice([5, 5, 6, 10, 11, 4])
    header = bytes([rng.choice([4, 4, 4, 6]) << 4 | words]) + rng.randbytes(8) + bytes([rng.choice([17, 6]), 0, 0])
    header += rng.randbytes(4 * words - 12)
    checksum = csum16(header) ^ (rng.random() < 0.3)
    return ethernet(0x0800) + header[:10] + checksum.to_bytes(2) + header[12:] + rng.randbytes(rng.randrange(8, 30))


def _labels(rng):
    count = rng.randint(1, 5)
    labels = (rng.getrandbits(32) & ~0x100 | (index == count - 1) << 8 for index in range(count))
    return ethernet(0x8847) + b"".join(label.to_bytes(4) for label in labels) + b"rest"


def _skip(rng):
    return ethernet(rng.choice([0x2000, 0x20AB, 0x2100, 0x3000]), rng.randrange(16)) + rng.randbytes(24)


async def parsing(client):
    await client.start()
    rng = random.Random(2)
    for make in (_ipv4, _labels, _skip):
        frames = [make(rng) for _ in range(80)]
        await _send_all(client, ((3, frame) for frame in frames))
        await _send_all(client, ((3, frame[: rng.randint(1, len(frame))]) for frame in frames[:40]))


def _prefix(rng, width, length):
    return (rng.getrandbits(length) & rng.choice([-1, 0xA5A5A5A5 >> 32 - length])) << width - length, length


async def lookups(client):
    await client.start()
    rng, entry = random.Random(3), client.program.entry
    entries, numbers = [], []
    for index in range(40):
        prefix = _prefix(rng, 32, rng.randint(1, 32))
        mask = rng.getrandbits(32) & rng.getrandbits(32) & 0x80010F | 1
        ternary = {"a": (rng.getrandbits(32) & mask, mask), "n": rng.randrange(3), "b": _prefix(rng, 32, 2)}
        ternary = {name: value for name, value in ternary.items() if name == "a" or rng.random() < 0.6}
        low = rng.randrange(4000)
        span = {"small": (low.to_bytes(2), min(low + rng.randrange(900), 4095)), "n": rng.randrange(4)}
        action = rng.choice([("mark", index, 2), ("mark", 2**33 - 1, 4), ("branch", 2**31)])
        priority = index * 7 % 41 + 1
        entries += [
            entry("by_lpm", {"valid": 0, "a": prefix}, *action),
            entry("by_ternary", ternary, *action, priority=priority),
            entry("by_range", span, "mark", index, 3, priority=priority),
            entry("by_odd_lpm", {"small": (rng.getrandbits(12) & 0xF00, rng.randint(7, 12))}, "mark", index, 3),
        ]
        numbers += [prefix[0], prefix[0] ^ 1 << rng.randrange(32)]

    async def probe():
        for op in (Op.LPM, Op.TERNARY, Op.RANGE, Op.CONSTANT, Op.ODD_LPM):
            await _send_all(client, (_any_order(rng, op, a=a, n=rng.randrange(8)) for a in rng.sample(numbers, 40)))
        await client.read(p4r.TableEntry())
        await client.read(p4r.TableEntry(is_default_action=True))

    await client.write(INSERT, *entries)
    await probe()
    await client.write(DELETE, *entries[::3])
    for changed in entries[1::3]:
        changed.action.CopyFrom(entry("by_lpm", {}, "mark", 1000, 5).action)
    await client.write(MODIFY, *entries[1::3])
    await client.write(MODIFY, entry("by_lpm", {}, "drop", is_default_action=True))
    await client.write(MODIFY, entry("keyless", {}, "mark", 8, 6, is_default_action=True, metadata=b"mine"))
    await probe()
    await client.write(MODIFY, entry("by_lpm", is_default_action=True), entry("keyless", is_default_action=True))
    await probe()


async def counting(client):
    """Meters here have rate 0, so that their colours do not depend on time."""
    await client.start()
    rng, program = random.Random(4), client.program
    keys = [{"n": n, "small": 0x800} for n in range(4)]
    owners = [program.entry("by_exact", key) for key in keys]
    start = p4r.CounterData(packet_count=5, byte_count=500)
    await client.write(
        INSERT,
        program.entry("by_exact", keys[0], "metered", 1, meter_config=rates(0, 100, 0, 250), counter_data=start),
        program.entry("by_exact", keys[1], "metered", 2, controller_metadata=9, metadata=b"note"),
        program.entry("by_exact", keys[2], "leave"),
    )
    await client.write(
        MODIFY,
        program.meter("packet_meter", 1, rates(0, 2, 0, 5)),
        program.meter("byte_meter", 2, rates(0, 150, 0, 90)),
        program.counter("tally", 3, data=start),
        program.counter("packet_tally", 0, data=start),
    )

    async def probe():
        for op in (Op.COUNT, Op.METER, Op.EXACT):
            top = 4 if op == Op.EXACT else 16
            frames = [order(op, rng.randrange(top), small=0x800, payload=bytes(rng.randrange(30))) for _ in range(40)]
            await client.send(*((1, frame) for frame in frames))
        whole, extras = (
            program.entry("by_exact"),
            {"counter_data": p4r.CounterData(), "meter_config": rates(0, 0, 0, 0)},
        )
        for wanted in (p4r.CounterEntry(), p4r.MeterEntry(), program.entry("by_exact", **extras), whole):
            await client.read(wanted)
        for key in (whole, owners[0], owners[3]):
            await client.read(p4r.DirectCounterEntry(table_entry=key))
            await client.read(p4r.DirectMeterEntry(table_entry=key))

    await probe()
    await client.write(
        MODIFY,
        program.entry("by_exact", keys[0], "metered", 3),
        p4r.DirectMeterEntry(table_entry=owners[1], config=rates(0, 0, 0, 120)),
        p4r.DirectCounterEntry(table_entry=owners[1], data=start),
        program.meter("packet_meter", 1),
    )
    await client.write(DELETE, program.counter("tally", 3), p4r.DirectCounterEntry(table_entry=owners[2]))
    await probe()
    await client.write(MODIFY, p4r.DirectMeterEntry(table_entry=owners[0]))
    await probe()


async def copies(client):
    await client.start()
    await client.write(INSERT, group(1, (1, 5), (2, 5), (2, 6), (255, 0)), group(2), session(1, (4, 1), (255, 2)))
    await client.write(INSERT, session(2, (5, 0)), session(3, (5, 0), packet_length_bytes=20))

    async def probe():
        for op in (Op.MULTICAST, Op.CLONE_IN, Op.CLONE_OUT, Op.RESUBMIT, Op.RECIRCULATE, Op.DROP):
            for n in range(4):
                for b in range(2):
                    await client.send((3, order(op, n, a=77, b=b)), ordered=False)
        await client.read(group(0))
        await client.read(session(0))

    await probe()
    await client.write(MODIFY, group(1, (6, 1)), session(1, (7, 3)))
    await client.write(DELETE, group(2), session(2))
    await probe()
    await client.push()  # BMv2 forgets that it has these replicas, but goes on making them
    await client.write(INSERT, group(1, (8, 1)), session(1, (9, 3)))
    await probe()
    await client.write(DELETE, group(1), session(1))
    await client.send((3, order(Op.MULTICAST, 1)), (3, order(Op.CLONE_IN, 1)))


async def controller_traffic(client):
    await client.start()
    frame = order(Op.ARITHMETIC, port=255, a=0x12345, b=3, small=1)
    await client.send((300, frame), (0, frame))
    for metadata in [(5, 2), (b"\0\0\x7f", 300), (0, 255), (128, 2), (1, 512), (1,), (), (1, 2, 3), (b"", 4)]:
        await client.packet_out(frame, *metadata)
    await client.packet_out(b"", 1, 2)


async def digests(client):
    await client.start()
    seen = client.program.id("digests", "seen_t")

    def configured(**config):
        return p4r.DigestEntry(digest_id=seen, config=p4r.DigestEntry.Config(**config))

    async def learn(*values):
        await client.send(*((300, order(Op.DIGEST, a=value)) for value in values))

    await client.read(p4r.DigestEntry(digest_id=seen))
    await client.write(MODIFY, configured(), p4r.DigestEntry(digest_id=seen + 1))
    await client.write(INSERT, configured(max_list_size=1, ack_timeout_ns=600 * 10**9), configured())
    await client.read(p4r.DigestEntry())
    await client.read(p4r.DigestEntry(digest_id=seen))
    await learn(0)
    await client.notice()
    await learn(0, 0x1234)  # the first is not acknowledged yet
    second = await client.notice()
    ack = p4r.DigestListAck(digest_id=seen, list_id=second.list_id)
    await client.stream.call.write(p4r.StreamMessageRequest(digest_ack=ack))
    # BMv2 loses an acknowledgement if the stream's next message comes too soon. So send none until it has had effect.
    again = asyncio.create_task(client.notice())
    while not again.done():
        await client.rig.exchange([(300, order(Op.DIGEST, a=0x1234))], lambda: asyncio.sleep(0))
        await asyncio.wait([again], timeout=0.05)
    await again
    await client.write(MODIFY, configured(max_list_size=3, max_timeout_ns=600 * 10**9, ack_timeout_ns=600 * 10**9))
    await learn(7, 8, 9)
    await client.notice()
    await client.write(DELETE, configured(), configured())


async def idling(client):
    await client.start()
    entry = client.program.entry
    idle = entry("by_exact", {"n": 1, "small": 2}, "NoAction", idle_timeout_ns=10**7, controller_metadata=4)
    await client.write(INSERT, idle, entry("by_exact", {"n": 2, "small": 2}, "NoAction"))
    await client.notice()
    await client.read(entry("by_exact", time_since_last_hit=p4r.TableEntry.IdleTimeout()))


async def _survives(client, frame):
    left = await client.rig.exchange([(1, frame)], client.sync)
    client.note(f"send {frame.hex()}", [len(frame) for _, frame in left])
    try:
        await client.stub.Capabilities(p4r.CapabilitiesRequest(), timeout=10)
        client.note("is it alive", [True])
    except grpc.aio.AioRpcError:  # its code depends on how far the switch has got with stopping
        client.note("is it alive", [False])


async def growth(client):
    await client.start()
    await _survives(client, order(Op.GROW, 0))
    await _survives(client, order(Op.GROW, 1))


async def assertion(client):
    await client.start()
    await _survives(client, order(Op.ASSERT, a=0))
    await _survives(client, order(Op.ASSERT, a=1))
