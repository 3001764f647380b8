"""Seeded packets and writes for the tour's second program. Each function is run on both switches."""

import random
from enum import IntEnum

from finsy.proto import p4r

from tests.softswitch.programs import DELETE, INSERT, MODIFY
from topo.softswitch.hashes import pack

Op = IntEnum(
    "Op",
    "NOTHING SWITCH_MEMBER REMOVE_MEMBER COPY_UNION COPY_MEMBER COPY_STACK PUSH POP COMPARE COPY_INVALID "
    "COPY_INVALID_STACK PROFILE SELECTOR SHARED",
    start=0,
)


def order(op, n=0, kind=0, a=0, b=0, payload=b"\0tail"):
    return 1, pack([(op, 8), (n, 8), (kind, 16), (a, 32), (b, 32)]) + payload


def _with_unions(rng, op):
    kind, n = rng.randrange(6), rng.randrange(256)
    first = rng.randbytes([0, 2, 4, 1 + n % 4, 6, 6][kind])
    lengths = [rng.choice([1, 2]) for _ in range(rng.randrange(5))]
    options = b"".join(bytes([length << 6 | 1, *[rng.randrange(2)] * (2 * length - 1)]) for length in lengths)
    return order(op, n, kind, payload=first + options + b"\0tail")


async def unions(client):
    await client.start()
    rng = random.Random(5)
    for op in range(Op.COPY_INVALID):
        await client.send(*(_with_unions(rng, op) for _ in range(40)))
    frames = [_with_unions(rng, Op.NOTHING) for _ in range(40)]
    await client.send(*((port, frame[: rng.randint(12, len(frame))]) for port, frame in frames))


async def invalid_headers(client):
    await client.start()
    rng = random.Random(6)
    for op in (Op.COPY_INVALID, Op.COPY_INVALID_STACK):
        await client.send(*(_with_unions(rng, op) for _ in range(20)))


async def value_sets(client):
    await client.start()
    entry = p4r.ValueSetEntry(value_set_id=client.program.id("value_sets", "tunnels"))
    entry.members.add().match.add(field_id=1).exact.value = b"\7"
    await client.write(MODIFY, entry)
    await client.read(entry)
    await client.send(*(order(Op.NOTHING, kind=kind) for kind in (0, 1, 7)))


class _Profile:
    """Messages for one action profile, and for a table that uses it."""

    def __init__(self, program, name, table):
        self._program, self._table = program, table
        self._id = program.id("action_profiles", name)

    def member(self, number, *action):
        action = self._program.action(*action) if action else None
        return p4r.ActionProfileMember(action_profile_id=self._id, member_id=number, action=action)

    def group(self, number, *weighted, max_size=0):
        members = [p4r.ActionProfileGroup.Member(member_id=member, weight=weight) for member, weight in weighted]
        return p4r.ActionProfileGroup(action_profile_id=self._id, group_id=number, members=members, max_size=max_size)

    def entry(self, n, member=None, group=None, actions=None):
        entry = self._program.entry(self._table, {"n": n})
        if member is not None:
            entry.action.action_profile_member_id = member
        elif group is not None:
            entry.action.action_profile_group_id = group
        elif actions is not None:
            entry.action.action_profile_action_set.SetInParent()
            for weight, *action in actions:
                added = entry.action.action_profile_action_set.action_profile_actions.add(weight=weight)
                added.action.CopyFrom(self._program.action(*action))
        return entry

    async def probe(self, client, rng, op):
        await client.send(*(order(op, n % 5, a=rng.getrandbits(32), b=rng.getrandbits(32)) for n in range(40)))
        for wanted in (self.member(0), self.member(2), self.group(0), self.group(1), self._program.entry(self._table)):
            await client.read(wanted)


async def profiles(client):
    await client.start()
    rng, program, hops = random.Random(7), client.program, _Profile(client.program, "next_hops", "by_profile")
    member, entry = hops.member, hops.entry
    shared = program.entry("by_same_profile", {"a": (1 << 31, 1)})
    shared.action.action_profile_member_id = 2
    await client.write(
        INSERT, member(1, "mark", 7, 2), member(2, "add", 9), member(3, "mark", 8, 3), member(1, "add", 1)
    )
    await client.write(INSERT, member(4), member(4, "other"), member(4, "add"), member(4, "add", 256))
    await client.write(INSERT, entry(0, 1), entry(1, 2), entry(2, 1), entry(2, 3), entry(3, 9), entry(3), shared)
    await client.write(INSERT, program.entry("by_profile", {"n": 3}, "add", 1), entry(3, actions=[(1, "add", 1)]))
    await client.write(INSERT, hops.group(1, (1, 1)), entry(3, group=1), entry(3, group=2))
    await client.write(MODIFY, program.entry("by_profile", {}, "add", 1, is_default_action=True), member(9, "add", 1))
    await client.read(program.entry("by_profile", is_default_action=True))
    await hops.probe(client, rng, Op.PROFILE)
    await hops.probe(client, rng, Op.SHARED)
    await client.write(MODIFY, member(2, "mark", 11, 4), entry(0, 3), entry(4, 3))
    await client.write(DELETE, hops.group(1), member(1), entry(2), member(1), member(1), member(2), member(3))
    await client.write(INSERT, *(member(number, "add", number) for number in range(10, 22)))  # more than its size
    await hops.probe(client, rng, Op.PROFILE)
    await hops.probe(client, rng, Op.SHARED)


async def selectors(client):
    await client.start()
    rng, ecmp = random.Random(8), _Profile(client.program, "ecmp", "by_selector")
    member, group, entry = ecmp.member, ecmp.group, ecmp.entry
    await client.write(
        INSERT, *(member(number, "mark", number, number) for number in (5, 2, 4, 3)), member(6, "add", 6)
    )
    await client.write(
        INSERT, group(1, (4, 1), (2, 3), (5, 1)), group(2, (6, 2), (3, 1), max_size=4), group(3), group(3)
    )
    await client.write(INSERT, group(4, (9, 1)), group(5, (2, 0)), group(6, (2, 1), (2, 1)), group(7, (2, 4), (3, 3)))
    await client.write(INSERT, group(8, max_size=7), group(8, max_size=-1))
    await client.write(INSERT, entry(0, group=1), entry(1, group=2), entry(2, 3), entry(3, group=3))
    await ecmp.probe(client, rng, Op.SELECTOR)
    await client.write(MODIFY, group(2, (6, 5)), group(2, (6, 1), max_size=5), group(9))
    await client.write(DELETE, group(1), group(4), group(9), member(4))
    for _ in range(12):  # which member a hash picks depends on all that came before
        known = rng.sample(range(2, 7), rng.randint(1, 3))
        await client.write(MODIFY, group(rng.choice([1, 1, 2, 3]), *((number, rng.randint(1, 2)) for number in known)))
        number = rng.randrange(2, 7)
        await client.write(DELETE, member(number))
        await client.write(INSERT, member(number, "mark", 10 + number, number))
        await ecmp.probe(client, rng, Op.SELECTOR)
    await client.write(MODIFY, group(1), entry(2, group=2))
    await ecmp.probe(client, rng, Op.SELECTOR)
    await client.read(p4r.DirectCounterEntry(table_entry=client.program.entry("by_selector")))


async def one_shot(client):
    await client.start()
    rng, ecmp = random.Random(9), _Profile(client.program, "ecmp", "by_selector")
    entry, three = ecmp.entry, [(1, "mark", 1, 2), (3, "add", 2), (2, "mark", b"\0\3", 4)]
    await client.write(INSERT, entry(0, actions=three), entry(1, actions=three[:2]), entry(1, actions=three))
    for actions in ([], [(0, "add", 1)], [(7, "add", 1)], [(1, "other")], [(1, "add")]):
        await client.write(INSERT, entry(2, actions=actions))
    await client.write(INSERT, ecmp.member(1, "add", 1), ecmp.group(1), entry(2, 1))
    await ecmp.probe(client, rng, Op.SELECTOR)
    await client.write(DELETE, entry(1))
    await client.write(MODIFY, entry(0, actions=three[::-1]))
    await ecmp.probe(client, rng, Op.SELECTOR)
    await client.write(DELETE, entry(0))
    await client.write(INSERT, ecmp.member(1, "add", 1), entry(2, 1), entry(0, actions=three))
    await ecmp.probe(client, rng, Op.SELECTOR)


async def what_p4c_removed(client):
    await client.start()
    program, unused = client.program, _Profile(client.program, "unused_profile", "unused_indirect")
    rule = program.entry("unused", {"n": 1}, "other")
    await client.write(INSERT, rule, unused.member(1, "other"), program.entry("direct", {"n": 1}, "other"))
    tables = [program.entry("unused"), program.entry("direct"), p4r.TableEntry()]
    for wanted in [*tables, unused.member(0), p4r.ActionProfileMember()]:
        await client.read(wanted)
    await client.send(order(Op.SHARED, 1), order(Op.SHARED, 2))
