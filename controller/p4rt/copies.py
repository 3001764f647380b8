"""Reads a switch's program and entries into an embedded copy. It only reads, and so needs no role at the switch."""

import asyncio
from collections.abc import AsyncIterator

from finsy.proto import p4r

from controller.p4rt.errors import SwitchError
from controller.p4rt.pipeline import Pipeline
from controller.p4rt.readback import read_rows
from controller.p4rt.schema import Schema
from controller.p4rt.session import Connection
from controller.p4rt.switch import GROUPS, SESSIONS, Action, Key
from controller.p4rt.thrift import Thrift, over_thrift
from topo.softswitch.copy import Copy, Visit, traced_pipeline
from topo.softswitch.translate import Malformed, Unsupported

MOST_PRIORITIES = 8


async def read_copy(connection: Connection) -> tuple[Copy, int]:
    """The copy, and how many entries it would not take. The connection is left with the switch's own program."""
    program = await connection.running_program()
    if isinstance(connection.program, Pipeline) and program is not connection.program:
        raise SwitchError("it does not run this controller's program")
    connection.program = program
    try:
        pipeline = await asyncio.to_thread(
            lambda: traced_pipeline(program.p4info.SerializeToString(), program.with_sources)
        )
    except (Unsupported, Malformed, KeyError) as error:
        raise SwitchError(f"a trace runs its program on the embedded switch, which does not support {error}") from None
    copy, refused = Copy(pipeline, connection.device.priority_queues or MOST_PRIORITIES), 0
    async for entity in _entities(connection, copy):
        refused += not copy.add(entity)
    return copy, refused


async def _entities(connection: Connection, copy: Copy) -> AsyncIterator[p4r.Entity]:
    """Members come before the groups and the entries that name them. What is constant is in the copy already."""
    schema, tables = connection.program.schema, copy.pipeline.tables.values()
    names = [profile.name for profile in copy.pipeline.profiles.values() if profile.actions]
    names += [table.name for table in tables if table.fields and table.spec.constant_entries is None]
    own, by_thrift = connection.program.own_names if isinstance(connection.program, Pipeline) else (), set[str]()
    rows = await read_rows(connection, [name for name in names if name not in own], by_thrift)
    by_rows = by_thrift | schema.profiles.keys()
    for key, action in {key: action for key, action, _ in rows if key[0] in by_rows and key[1]}.items():
        for entity in _encoded(schema, key, action):
            yield entity

    queries = [schema.query(name) for name in (*names, GROUPS, SESSIONS) if name not in by_rows]
    queries += [schema.query(t.name, default=True) for t in tables if not (t.has_const_default or t.profile_id)]
    async for entity in connection.read(queries):
        yield entity


async def add_missing_replicas(connection: Connection, copy: Copy, visit: Visit) -> bool:
    """P4Runtime does not show the groups and clone sessions that were made through Thrift. True if the visit asked for
    one that the copy lacked, and has from now on."""
    state = copy.state
    groups = {done.target for done in visit.passes if done.fate == "group"} - state.groups.keys()
    sessions = {done.session for done in visit.passes if done.session is not None} - state.clone_sessions.keys()

    def add(thrift: Thrift) -> None:
        found = thrift.groups() if groups else {}
        state.groups |= {each: [(rid, port) for port, rid in found.get(each, ())] for each in groups}
        state.clone_sessions |= {each: [(rid, port) for port, rid in thrift.session(each)] for each in sessions}

    if not (connection.device.thrift and (groups or sessions)):
        return False
    await over_thrift(connection.device, connection.program.schema, add)
    return True


def _encoded(schema: Schema, key: Key, action: Action) -> list[p4r.Entity]:
    return [update.entity for update in p4r.WriteRequest.FromString(schema.encode(key, action, False)).updates]


def add_entry(copy: Copy, pipeline: Pipeline, key: Key, action: Action) -> None:
    """To the copy alone. An entry that it has already stays."""
    for entity in _encoded(pipeline.codec, key, action):
        copy.add(entity)


def packet_in(copy: Copy, frame: bytes) -> tuple[list[int], bytes]:
    """The metadata and the payload that a controller gets of a frame on the CPU port."""
    packet = (copy.pipeline.packet_in.message(frame) or p4r.StreamMessageResponse()).packet
    return [int.from_bytes(field.value) for field in packet.metadata], packet.payload


def packet_out(copy: Copy, pipeline: Pipeline, how: int, port: int, frame: bytes) -> bytes:
    fields = zip(pipeline.packet_out_ids, (how, port), strict=True)
    metadata = [p4r.PacketMetadata(metadata_id=number, value=value.to_bytes()) for number, value in fields]
    return copy.pipeline.packet_out.frame(p4r.PacketOut(metadata=metadata, payload=frame))
