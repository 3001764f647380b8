"""Seeded packets and writes for build/fabric.json. Each function is run on both switches.

The switch has a host on port 1 and links on ports 2 to 4. The flow's old path arrives by 2, its new one by 3.
"""

import random
import struct

from finsy.proto import p4r

from tests.softswitch.client import brief
from tests.softswitch.programs import DELETE, INSERT, MODIFY, group, rates, session

HOST, OLD, NEW, ONWARD = 1, 2, 3, 4
HOST_MAC, FABRIC_MAC, BROADCAST = 0x020000000001, 0x02484CFF0001, 2**48 - 1
LOCAL, REMOTE, FAR = 0x0A000001, 0x0A000002, 0x0A000003
SEND, INJECT = 0, 1
PROBE, BEAT, MARKER, TOKEN = range(1, 5)
FOREVER_US = 2**32 - 1


def tagged(tag):
    return 0x02484C00 << 16 | tag


def ethernet(dst, ether_type, body):
    return dst.to_bytes(6) + HOST_MAC.to_bytes(6) + ether_type.to_bytes(2) + body


def datagram(rng, src, dst, size=None, tag=0):
    size = size or rng.randint(34, 1514)
    header = b"\x45" + rng.randbytes(11) + src.to_bytes(4) + dst.to_bytes(4)
    return ethernet(tagged(tag), 0x0800, header + rng.randbytes(size - 34))


def signal(kind, body=b"", tag=0):
    return ethernet(tagged(tag), 0x88B5, bytes([kind]) + body)


def marker(dst, secret, hops=0, kind=MARKER):
    return signal(kind, struct.pack("!IIHBHQBI", REMOTE, dst, hops, NEW, 0, secret, 0, 0) + bytes(1100))


async def _set_up(client):
    await client.start()
    entry = client.program.entry
    outcome = await client.write(
        INSERT,
        *(entry("ports", {"port": port}, "link") for port in (OLD, NEW, ONWARD)),
        group(1, *((port, 0) for port in (OLD, NEW, ONWARD, 255))),
        *(session(1 + thread, (504 + thread, 0)) for thread in range(4)),
        entry("deliveries", {"dst": LOCAL}, "deliver", HOST, HOST_MAC),
        entry("routes", {"src": REMOTE, "dst": FAR, "tag": 0}, "forward", ONWARD, 0),
        entry("routes", {"src": REMOTE, "dst": FAR, "tag": 9}, "forward", OLD, 300),
        entry("routes", {"src": LOCAL, "dst": REMOTE, "tag": 0}, "forward", NEW, 9),
    )
    assert outcome == ["OK"]


def hold(client, dst, index, secret, timeout_us=FOREVER_US):
    key = {"src": REMOTE, "dst": dst, "port": NEW, "tag": 0}
    return client.program.entry("holds", key, "hold", index, secret, timeout_us)


def arp(rng, sender, target):
    body = struct.pack("!H6sI6sI", rng.choice([1, 2]), HOST_MAC.to_bytes(6), sender, rng.randbytes(6), target)
    return ethernet(rng.choice([BROADCAST, FABRIC_MAC, 4, tagged(0), tagged(9)]), 0x0806, b"\0\1\x08\0\6\4" + body)


def _any_frame(rng):
    addresses = [LOCAL, REMOTE, FAR]
    frame = rng.choice(
        [
            *[datagram(rng, rng.choice(addresses), rng.choice(addresses), tag=rng.choice([0, 0, 9]))] * 4,
            ethernet(rng.choice([BROADCAST, 5]), rng.choice([0x0806, 0x86DD, 0x8100, 0x1234]), rng.randbytes(28)),
            *[arp(rng, rng.choice(addresses), rng.choice(addresses))] * 2,
            signal(rng.randrange(6), rng.randbytes(40)),
            marker(rng.choice(addresses), rng.getrandbits(64), rng.randrange(3), rng.choice([MARKER, TOKEN])),
        ]
    )
    return frame[: rng.randint(1, 50)] if rng.random() < 0.1 else frame


async def forwarding(client):
    await _set_up(client)
    rng, program = random.Random(5), client.program
    key = {"src": LOCAL, "dst": REMOTE, "port": HOST, "mac": HOST_MAC}

    async def probe():
        for _ in range(4):
            await client.send(*((rng.randint(HOST, ONWARD), _any_frame(rng)) for _ in range(40)))
        await client.send(*((HOST, datagram(rng, LOCAL, REMOTE)) for _ in range(10)))
        for _ in range(10):
            await client.packet_out(_any_frame(rng), rng.choice([SEND, INJECT]), rng.randint(HOST, ONWARD))
        await client.read(p4r.CounterEntry())
        await client.read(program.entry("sources", counter_data=p4r.CounterData(), meter_config=p4r.MeterConfig()))

    await client.write(INSERT, program.entry("sources", key, "admit"))
    await probe()
    await client.write(
        MODIFY,
        program.entry("sources", key, "throttle", 32, meter_config=rates(0, 4000, 0, 4000)),
        *(program.meter(name, HOST, rates(0, 3, 0, 3)) for name in ("packet_meter", "query_meter")),
    )
    await probe()
    await client.read(p4r.TableEntry())


async def beats(client):
    await _set_up(client)
    expected = (1 << OLD | 1 << NEW | 1 << ONWARD).to_bytes(32)
    for heard in [(), (OLD,), (OLD, NEW, ONWARD), (HOST, NEW)]:
        await client.send(*((port, signal(BEAT, expected)) for port in heard))
        await client.packet_out(signal(BEAT, expected), INJECT, 0)


async def holding(client):
    await _set_up(client)
    rng = random.Random(6)
    await client.write(INSERT, hold(client, FAR, 0, 11), hold(client, LOCAL, 63, 12))
    edges = [34, 35, 34 + 255, 34 + 256, 34 + 1279, 1514, 34 + 1535]
    held = [(NEW, datagram(rng, REMOTE, dst, size)) for size in edges + [None] * 13 for dst in (FAR, LOCAL)]
    left, _ = await client.send(*held, (OLD, datagram(rng, REMOTE, FAR)))
    assert len(left) == 1
    await client.send((HOST, marker(FAR, 11)), (OLD, marker(FAR, 99)), (OLD, marker(FAR, 11, hops=1)))
    left, _ = await client.send((OLD, marker(FAR, 11)))
    assert left == [(ONWARD, frame) for _, frame in held[::2]]
    await client.send((NEW, datagram(rng, REMOTE, FAR)), (NEW, datagram(rng, REMOTE, LOCAL)))
    await client.packet_out(marker(LOCAL, 12), INJECT, 0)

    # Newcomers queue behind a release. How many were parked depends on timing, but what leaves does not.
    await client.write(MODIFY, hold(client, FAR, 0, 13))
    frames = [(NEW, datagram(rng, REMOTE, FAR)) for _ in range(60)]
    left, _ = await client.exchange([*frames[:30], (OLD, marker(FAR, 13)), *frames[30:]])
    assert left == [(ONWARD, frame) for _, frame in frames]
    client.note("release among newcomers", [brief(frame) for _, frame in left])


async def giving_up(client):
    await _set_up(client)
    rng = random.Random(7)

    def burst(count, size=None):
        return [(NEW, datagram(rng, REMOTE, FAR, size)) for _ in range(count)]

    await client.write(INSERT, hold(client, FAR, 1, 21))
    await client.send(*burst(1030))  # six more than fit
    left, _ = await client.exchange([(OLD, marker(FAR, 21))])
    client.note("release of a full queue", [len(left), brief(b"".join(frame for _, frame in left))])

    await client.write(MODIFY, hold(client, FAR, 1, 22, timeout_us=1))
    await client.send(*burst(1))
    await client.send(*burst(2))
    await client.send((OLD, marker(FAR, 22)))

    await client.write(MODIFY, hold(client, FAR, 1, 23))
    await client.send(*burst(3), *burst(1, 3000))
    await client.write(DELETE, hold(client, FAR, 1, 23))  # abandons three packets, whose slots are used again
    await client.write(INSERT, hold(client, FAR, 1, 24))
    await client.send(*burst(5))
    await client.send((OLD, marker(FAR, 24)))
