"""Sessions, and requests that are wrong in every way that a controller might get them wrong."""

import hashlib

from finsy.proto import U128, p4r

from tests.softswitch.client import Set, Stream
from tests.softswitch.programs import DELETE, INSERT, MODIFY, group, rates, session
from tests.softswitch.rigs import DEVICE_ID
from tests.softswitch.tour_scenarios import Op, order

Get = p4r.GetForwardingPipelineConfigRequest


async def arbitration(client):
    first, second, third, twin, stray = client.stream, *(Stream(client.stub) for _ in range(4))

    async def bid(stream, election_id, *listeners, **more):
        await stream.bid(election_id, **more)
        client.note(f"bid {election_id}", [await each.standing() for each in (stream, *listeners)])

    async def write_as(*election_ids):
        for election_id in election_ids:
            await client.write(INSERT, election_id=None if election_id is None else U128.encode(election_id))

    await write_as(None, 5)
    await bid(first, 5)
    await write_as(None, 5, 6)
    await client.push(election_id=U128.encode(4))
    await client.push(election_id=U128.encode(5))
    await bid(second, 3)
    await bid(twin, 5)
    await bid(third, 2**64 + 1, first, second)
    await write_as(5, 1, 2**64 + 1)
    await bid(second, 4)
    await bid(third, 2, first, second)
    await first.call.done_writing()
    client.note("the primary leaves", [await second.standing(), await third.standing()])
    await write_as(5, 4)
    await bid(stray, 9, device_id=DEVICE_ID + 1)
    await client.write(INSERT, device_id=DEVICE_ID + 1, election_id=U128.encode(9))
    await client.read(p4r.TableEntry(), device_id=DEVICE_ID + 1)
    await client.push(device_id=DEVICE_ID + 1, election_id=U128.encode(9))
    await bid(third, 8, device_id=DEVICE_ID + 1)


async def pipelines(client):
    program = client.program

    def show(response):
        config = response.config
        cookie = config.cookie.cookie if config.HasField("cookie") else None
        same_json = hashlib.sha256(config.p4_device_config).digest() == hashlib.sha256(program.json).digest()
        return [cookie, config.p4info == program.info, same_json]

    async def look():
        for kind in Get.ResponseType.values():
            request = Get(device_id=DEVICE_ID, response_type=kind)
            await client.attempt(f"get {kind}", client.stub.GetForwardingPipelineConfig(request), show)
        await client.read(program.entry("by_exact"))

    rule = program.entry("by_exact", {"n": 1, "small": 1}, "metered", 6)
    traffic = (1, order(Op.EXACT, 1, small=1)), (1, order(Op.REGISTER, 1, a=4))
    capabilities = client.stub.Capabilities(p4r.CapabilitiesRequest())
    await client.attempt("capabilities", capabilities, lambda response: [response.p4runtime_api_version])
    await client.sync()
    await look()
    await client.write(INSERT, rule)
    await client.push(config=program.config(cookie=2**63))
    await client.write(INSERT, rule)
    await client.send(*traffic, *traffic)
    await look()
    await client.push(Set.UNSPECIFIED)
    await client.push(Set.COMMIT)
    await client.push(Set.VERIFY)
    await look()
    await client.push(Set.VERIFY_AND_SAVE, program.config(cookie=0))
    await client.send(*traffic)
    await client.push(Set.COMMIT)
    await client.send(*traffic)
    await look()
    await client.push()
    await look()


def _bad_entries(program):
    entry, key = program.entry, {"n": 1, "small": 2}
    twice, unknown_field, wrong_kind, unknown_parameter = (entry("by_exact", key, "metered", 1) for _ in range(4))
    twice.match[1].field_id = 1
    unknown_field.match.add(field_id=9).exact.value = b"\1"
    wrong_kind.match[0].optional.value = b"\1"
    unknown_parameter.action.action.params[0].param_id = 7
    return [
        twice,
        unknown_field,
        wrong_kind,
        unknown_parameter,
        p4r.TableEntry(),
        p4r.TableEntry(table_id=0x02FFFFFF),
        entry("by_exact", key),
        entry("by_exact", {"n": 1}, "NoAction"),
        entry("by_exact", {"n": 128, "small": 0}, "NoAction"),
        entry("by_exact", {"n": b"\0\0\0\3", "small": b""}, "NoAction"),
        entry("by_exact", {"n": 3, "small": 0}, "NoAction"),
        entry("by_exact", key, "metered"),
        entry("by_exact", key, "metered", 2**33),
        entry("by_exact", key, "metered", 1, 2),
        entry("by_exact", key, "mark", 1, 2),
        entry("by_exact", key, "drop"),
        entry("by_exact", key, "NoAction", priority=1),
        entry("by_exact", key, "NoAction", idle_timeout_ns=-1),
        entry("by_exact", key, "NoAction", time_since_last_hit=p4r.TableEntry.IdleTimeout()),
        entry("by_exact", key, "NoAction", meter_config=rates(-2, 1, 1, 1)),
        entry("by_exact", key, "NoAction", is_default_action=True),
        entry("by_exact", {}, "leave", is_default_action=True),
        entry("by_exact", {}, "drop", is_default_action=True),
        entry("by_odd_lpm", {}, "NoAction", is_default_action=True),
        entry("by_odd_lpm", {}, "NoAction"),
        *(entry("by_odd_lpm", {"small": prefix}, "NoAction") for prefix in [(0, 0), (0, 13), (1, 12), (16, 12)]),
        entry("by_lpm", {"valid": 1, "a": (1, 31)}, "drop"),
        entry("by_lpm", {"valid": 1}, "drop", idle_timeout_ns=10**9),
        entry("by_lpm", {"valid": 1}, "drop", counter_data=p4r.CounterData()),
        entry("by_lpm", {"valid": 1}, "drop", meter_config=rates(1, 1, 1, 1)),
        entry("by_ternary", {"n": 1}, "branch", 1),
        *(entry("by_ternary", {"a": pair}, "branch", 1, priority=1) for pair in [(0, 0), (3, 1), (1, 3)]),
        *(entry("by_ternary", {}, "branch", 1, priority=priority) for priority in (1, 2, 1, -1)),
        *(
            entry("by_range", {"small": pair, "n": 0}, "mark", 1, 1, priority=1)
            for pair in [(5, 4), (0, 4095), (0, 255), (4, 4), (0, 4096)]
        ),
        entry("constants", {"n": (1, 1)}, "drop", priority=2**31 - 3),
        entry("constants", {"n": (2, 2)}, "drop", priority=1),
        entry("keyless", {}, "NoAction"),
    ]


def _bad_others(program):
    owner, missing = (program.entry("by_exact", {"n": n, "small": 0}) for n in (3, 4))
    owners = [owner, missing, program.entry("by_exact", is_default_action=True), program.entry("by_lpm", {"valid": 0})]
    configs = [(5, 1, 4, 1), (-2, 1, 1, 1), (1, 2**32, 1, 1), (-1, -1, -1, -1), (249, 7, 1000003, -1)]
    return [
        *(program.counter("tally", index) for index in (None, -1, 7, 8)),
        *(program.meter("byte_meter", index, rates(1, 2, 3, 4)) for index in (None, -1, 3, 4)),
        *(program.meter("byte_meter", 0, rates(*config)) for config in configs),
        p4r.CounterEntry(counter_id=program.id("direct_counters", "exact_counter"), index=p4r.Index()),
        p4r.MeterEntry(meter_id=5, index=p4r.Index()),
        *(kind(table_entry=key) for kind in (p4r.DirectCounterEntry, p4r.DirectMeterEntry) for key in [*owners, None]),
        p4r.DirectCounterEntry(table_entry=p4r.TableEntry()),
        *(group(group_id, (1, 1)) for group_id in (0, 5, 5, 32767, 32768)),
        *(session(session_id, (1, 1)) for session_id in (0, 5, 5, 32767, 32768)),
        group(6, (1, 1), (1, 1)),
        *(
            p4r.MulticastGroupEntry(multicast_group_id=10 + number, replicas=[p4r.Replica(port=port)])
            for number, port in enumerate([b"\0\3", b"", b"\0", bytes(5), None])
        ),
        session(7, (1, 1), class_of_service=1),
        p4r.PacketReplicationEngineEntry(),
        p4r.ValueSetEntry(),
        p4r.ActionProfileMember(),
        p4r.ActionProfileGroup(action_profile_id=3),
        None,
    ]


async def mistakes(client):
    await client.start()
    program = client.program
    messages = _bad_entries(program) + _bad_others(program)
    for kind in (MODIFY, INSERT, MODIFY):
        for message in messages:
            await client.write(kind, message)
    for message in messages:
        await client.read(message)
    for message in reversed(messages):
        await client.write(DELETE, message)
    rules = [program.entry("by_exact", {"n": n, "small": 9}, "NoAction") for n in range(10)]
    await client.write(p4r.Update.UNSPECIFIED, rules[0])
    await client.write(INSERT, rules[0], atomicity=p4r.WriteRequest.ROLLBACK_ON_ERROR)
    await client.write(INSERT, rules[0], *rules)  # a duplicate, and two more than fit
    await client.write(DELETE, rules[0])
    await client.write(INSERT, *rules[8:])
    await client.read(p4r.TableEntry())
