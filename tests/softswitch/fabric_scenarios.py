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
PROBE, HEARTBEAT, MARKER, TOKEN = range(1, 5)
MACS = [BROADCAST, FABRIC_MAC, 0x020000000002, 0x020000000002, 4, 0x333300000001]
CLASSES = [{"protocol": 6, "dst_port": 80}, {"ip_version": 4, "dscp": 46}, {"vlan": 10}, {"ip_version": 6}]
FOREVER_US = 2**32 - 1


def number_mac(number):
    return 0x0200 << 32 | number & 0xFF


def ethernet(dst, ether_type, body, src=HOST_MAC):
    return dst.to_bytes(6) + src.to_bytes(6) + ether_type.to_bytes(2) + body


def labelled(rng, src, dst, size=None, tag=0, prefix=0x0A48):
    body = rng.randbytes((size or rng.randint(14, 1514)) - 14)
    return ethernet(prefix << 32 | dst, rng.choice([0x0800, 0x0806, 0x88B5, 0x8100]), body, tag << 32 | src)


def datagram(rng, mac, dst):
    """From the host: IPv4, with or without options, or IPv6, under up to two VLAN tags."""
    ports = struct.pack("!HH", rng.choice([53, 80, 135 << 8]), rng.choice([53, 80])) + rng.randbytes(
        rng.randrange(1400)
    )
    protocol, dscp, options = rng.choice([1, 6, 17, 58]), rng.choice([0, 46]), rng.choice([0, 0, 3])
    ipv4 = struct.pack("!BB4xHxB2xII", 0x45 + options, dscp << 2, rng.choice([0, 0x4000, 0x2000, 9]), protocol, 7, dst)
    ipv6 = struct.pack("!I2xBx", 6 << 28 | dscp << 22, protocol) + rng.randbytes(32)
    packet = rng.choice([b"\x08\x00" + ipv4 + bytes(4 * options)] * 2 + [b"\x86\xdd" + ipv6]) + ports
    tags = rng.choice([b"", b"", b"\x81\0\0\x0a", b"\x88\xa8\0\x0b\x81\0\0\x0a"])
    return mac.to_bytes(6) + HOST_MAC.to_bytes(6) + tags + packet


def signal(kind, body=b"", tag=0):
    return ethernet(0x02484C00 << 16 | tag, 0x88B5, bytes([kind]) + body)


def marker(dst, secret, hops=0, kind=MARKER, burst=0, gap_us=0, fork_secret=0):
    body = struct.pack("!IIHBHQBI", REMOTE, dst, hops, NEW, 0, secret, 0, 0)
    return signal(kind, body + struct.pack("!IIQBH2x", burst, gap_us, fork_secret, OLD, 7) + bytes(1079))


async def _set_up(client):
    await client.start()
    entry = client.program.entry
    outcome = await client.write(
        INSERT,
        *(entry("ports", {"port": port}, "link") for port in (OLD, NEW, ONWARD)),
        group(1, *((port, 0) for port in (OLD, NEW, ONWARD, 255))),
        *(session(1 + thread, (248 + thread, 0)) for thread in range(4)),
        session(32000, (255, 0)),
        entry("deliveries", {"dst": LOCAL}, "deliver", HOST, HOST_MAC),
        entry("origins", {"src": REMOTE}, "restore", number_mac(REMOTE)),
        entry("routes", {"src": REMOTE, "dst": FAR, "tag": 0}, "forward", ONWARD, 0),
        entry("routes", {"src": REMOTE, "dst": FAR, "tag": 9}, "forward", OLD, 300),
        entry("routes", {"src": LOCAL, "dst": REMOTE, "tag": 0}, "forward", NEW, 9),
    )
    assert outcome == ["OK"]


def hold(client, dst, index, secret, timeout_us=FOREVER_US):
    key = {"src": REMOTE, "dst": dst, "port": NEW, "tag": 0}
    return client.program.entry("holds", key, "hold", index, secret, timeout_us, 0, 0)


def arp(rng, sender, target):
    body = struct.pack("!H6sI6sI", rng.choice([1, 2]), HOST_MAC.to_bytes(6), sender, rng.randbytes(6), target)
    return ethernet(rng.choice(MACS), 0x0806, b"\0\1\x08\0\6\4" + body)


def _any_frame(rng):
    addresses = [LOCAL, REMOTE, FAR]
    frame = rng.choice(
        [
            *[labelled(rng, *rng.choices(addresses, k=2), None, rng.choice([0, 9]), rng.choice([0x0A48, 0x0E48]))] * 4,
            *[datagram(rng, rng.choice(MACS), rng.choice(addresses))] * 2,
            ethernet(rng.choice(MACS), rng.choice([0x0806, 0x86DD, 0x8100, 0x88B5, 0x1234]), rng.randbytes(28)),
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
        await client.send(*((HOST, datagram(rng, rng.choice(MACS[:4]), REMOTE)) for _ in range(50)))
        for _ in range(10):
            await client.packet_out(_any_frame(rng), rng.choice([SEND, INJECT]), rng.randint(HOST, ONWARD))
        await client.read(p4r.CounterEntry())
        await client.read(program.entry("sources", counter_data=p4r.CounterData(), meter_config=p4r.MeterConfig()))

    entries = [
        program.entry("sources", key, "admit"),
        program.entry("src_macs", {"mac": HOST_MAC}, "from_host", LOCAL),
        program.entry("dst_macs", {"mac": number_mac(REMOTE)}, "to_host", REMOTE),
        *(program.entry("dst_macs", {"mac": mac}, "to_gateway") for mac in (BROADCAST, FABRIC_MAC)),
    ]
    for index, fields in enumerate(CLASSES):
        number = 0xE0000000 + index
        entries += [
            program.entry("classes", {"src": LOCAL, "dst": REMOTE, **fields}, "split", number, priority=9 - index),
            program.entry("sources", key | {"src": number}, "admit"),
            program.entry("routes", {"src": number, "dst": REMOTE, "tag": 0}, "forward", OLD, 0),
        ]
    assert await client.write(INSERT, *entries) == ["OK"]
    await probe()
    await client.write(
        MODIFY,
        program.entry("sources", key, "throttle", 32, meter_config=rates(0, 4000, 0, 4000)),
        *(program.meter(name, HOST, rates(0, 3, 0, 3)) for name in ("packet_meter", "query_meter")),
    )
    await probe()
    await client.read(p4r.TableEntry())


async def heartbeats(client):
    await _set_up(client)
    expected = (1 << OLD | 1 << NEW | 1 << ONWARD).to_bytes(32)
    for heard in [(), (OLD,), (OLD, NEW, ONWARD), (HOST, NEW)]:
        await client.send(*((port, signal(HEARTBEAT, expected)) for port in heard))
        await client.packet_out(signal(HEARTBEAT, expected), INJECT, 0, ordered=False)


async def holding(client):
    await _set_up(client)
    rng = random.Random(6)
    await client.write(INSERT, hold(client, FAR, 0, 11), hold(client, LOCAL, 63, 12))
    edges = [14, 15, 14 + 255, 14 + 256, 14 + 1279, 1514, 1569]
    held = [(NEW, labelled(rng, REMOTE, dst, size)) for size in edges + [None] * 13 for dst in (FAR, LOCAL)]
    left, _ = await client.send(*held, (OLD, labelled(rng, REMOTE, FAR)))
    assert len(left) == 1
    await client.send((HOST, marker(FAR, 11)), (OLD, marker(FAR, 99)), (OLD, marker(FAR, 11, hops=1)))
    left, _ = await client.send((OLD, marker(FAR, 11)))
    assert left == [(ONWARD, frame) for _, frame in held[::2]]
    await client.send((NEW, labelled(rng, REMOTE, FAR)), (NEW, labelled(rng, REMOTE, LOCAL)))
    await client.packet_out(marker(LOCAL, 12), INJECT, 0)

    # Newcomers queue behind a release. How many were parked depends on timing, but what leaves does not.
    await client.write(MODIFY, hold(client, FAR, 0, 13))
    frames = [(NEW, labelled(rng, REMOTE, FAR)) for _ in range(60)]
    left, _ = await client.exchange([*frames[:30], (OLD, marker(FAR, 13)), *frames[30:]])
    assert left == [(ONWARD, frame) for _, frame in frames]
    client.note("release among newcomers", [brief(frame) for _, frame in left])


async def giving_up(client):
    await _set_up(client)
    rng = random.Random(7)

    def burst(count, size=None):
        return [(NEW, labelled(rng, REMOTE, FAR, size)) for _ in range(count)]

    await client.write(INSERT, hold(client, FAR, 1, 21))
    full = burst(1025)  # the last one opens the hold
    assert (await client.send(*full[:-1]))[0] == []
    left, _ = await client.exchange(full[-1:])
    assert left == [(ONWARD, frame) for _, frame in full]
    await client.send((OLD, marker(FAR, 21)))

    await client.write(MODIFY, hold(client, FAR, 1, 22, timeout_us=1))
    await client.send(*burst(1, 1514))
    left, _ = await client.send(*burst(1, 1065))  # one byte too small to fetch the first, which is stranded
    assert [len(frame) for _, frame in left] == [1065]
    await client.read(client.program.counter("drops", 12))
    await client.send((OLD, marker(FAR, 22)))

    await client.write(MODIFY, hold(client, FAR, 1, 23))
    await client.send(*burst(3), *burst(1, 3000))
    await client.write(DELETE, hold(client, FAR, 1, 23))  # abandons three packets, whose slots are used again
    await client.write(INSERT, hold(client, FAR, 1, 24))
    await client.send(*burst(5))
    await client.send((OLD, marker(FAR, 24)))


async def forks(client):
    await _set_up(client)
    rng, key = random.Random(8), {"src": REMOTE, "dst": FAR, "tag": 0}

    async def leaves_by():
        left, _ = await client.send((NEW, labelled(rng, REMOTE, FAR)))
        return [(port, int.from_bytes(frame[6:8])) for port, frame in left]

    for secret in 31, 32:  # the second fork has the cell of the first
        await client.write(MODIFY, client.program.entry("routes", key, "fork", OLD, 7, ONWARD, 8, 1023, secret))
        assert await leaves_by() == [(OLD, 7)]
        await client.send((HOST, marker(FAR, 1, hops=2, fork_secret=secret)))
        await client.packet_out(marker(FAR, 1, hops=2, fork_secret=secret - 1), INJECT, 0)
        assert await leaves_by() == [(OLD, 7)]
        for fork_secret in secret, secret, secret - 1:  # a turn can be repeated, and no stale marker undoes it
            await client.packet_out(marker(FAR, 1, hops=2, fork_secret=fork_secret), INJECT, 0)
            assert await leaves_by() == [(ONWARD, 8)]


async def pacing(client):
    await _set_up(client)
    rng = random.Random(9)
    await client.write(INSERT, hold(client, FAR, 2, 41))
    await client.send(*((NEW, labelled(rng, REMOTE, FAR)) for _ in range(9)))
    for gap_us, released in (FOREVER_US, 4), (FOREVER_US, 0), (0, 5):
        left, _ = await client.send((OLD, marker(FAR, 41, burst=4, gap_us=gap_us)))
        assert len(left) == released
