"""One switch's state for one pipeline, as P4Runtime entities."""

import json
from collections.abc import Iterable
from itertools import chain

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from topo.p4runtime import EXTERN_TYPE, FINE_METER, FINE_SECONDS, QUEUE_DEPTH, QUEUE_RATE
from topo.softswitch.p4runtime.arrays import Arrays
from topo.softswitch.p4runtime.entries import Entries
from topo.softswitch.p4runtime.notifications import Digests, IdleSweep, Send
from topo.softswitch.p4runtime.pipeline import Pipeline
from topo.softswitch.p4runtime.profiles import Profile
from topo.softswitch.p4runtime.registers import Registers
from topo.softswitch.p4runtime.replication import Replication
from topo.softswitch.p4runtime.status import Refusal, failed, invalid, unimplemented
from topo.softswitch.program import State
from topo.softswitch.queues import Queues

_KINDS = (p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE)


class Device:
    def __init__(
        self, pipeline: Pipeline, cookie: int | None, send: Send, previous: "Device | None", queues: Queues
    ) -> None:
        self.pipeline = pipeline
        self.cookie = cookie
        self.state = State(pipeline.program)
        self.digests = Digests(pipeline, send)
        self._profiles = {profile_id: Profile(info) for profile_id, info in pipeline.profiles.items()}
        self._entries = Entries(pipeline, self.state, self._profiles)
        self._arrays = Arrays(pipeline, self.state)
        self._registers = Registers(pipeline, self.state)
        self._queues = queues
        self._replication = Replication(self.state, previous.state if previous else None)
        self._sweep = IdleSweep(pipeline, self.state, send)

    def close(self) -> None:
        self._sweep.close()
        self.digests.close()

    def write(self, update: p4r.Update) -> Refusal | None:
        try:
            self._write(update.type, update.entity)
        except Refusal as refusal:
            return refusal
        return None

    def _write(self, kind: int, entity: p4r.Entity) -> None:
        if kind not in _KINDS:
            raise invalid("the update is not an INSERT, a MODIFY or a DELETE")
        match entity.WhichOneof("entity"):
            case "table_entry":
                self._entries.write(kind, entity.table_entry)
                if entity.table_entry.idle_timeout_ns:
                    self._sweep.start()
            case "direct_counter_entry":
                self._entries.write_counter(kind, entity.direct_counter_entry)
            case "direct_meter_entry":
                self._entries.write_meter(kind, entity.direct_meter_entry)
            case "counter_entry":
                self._arrays.write_counter(kind, entity.counter_entry)
            case "meter_entry":
                self._arrays.write_meter(kind, entity.meter_entry)
            case "packet_replication_engine_entry":
                self._replication.write(kind, entity.packet_replication_engine_entry)
            case "digest_entry":
                self.digests.write(kind, entity.digest_entry)
            case "action_profile_member":
                member = entity.action_profile_member
                self._profile(member.action_profile_id).write_member(kind, member)
            case "action_profile_group":
                group = entity.action_profile_group
                self._profile(group.action_profile_id).write_group(kind, group)
            case "register_entry":
                self._registers.write(kind, entity.register_entry)
            case "extern_entry" if entity.extern_entry.extern_type_id == EXTERN_TYPE:
                try:
                    self._write_extern(entity.extern_entry.extern_id, entity.extern_entry.entry.value)
                except (ValueError, TypeError, DecodeError) as error:
                    raise invalid(f"the extern entry is malformed: {error}") from None
            case other:
                raise _refuse(other)

    def _write_extern(self, extern_id: int, value: bytes) -> None:
        if extern_id in (QUEUE_RATE, QUEUE_DEPTH):
            setting, *scope = map(int, json.loads(value))
            if scope[1:] and scope[1] >= self._queues.priorities:
                raise invalid(f"a port has no queue of priority {scope[1]}")
            (self._queues.rates if extern_id == QUEUE_RATE else self._queues.depths).change(tuple(scope), setting)
        elif extern_id != FINE_METER:
            raise invalid(f"no extern has id {extern_id}")
        elif (entity := p4r.Entity.FromString(value)).HasField("meter_entry"):
            self._arrays.write_meter(p4r.Update.MODIFY, entity.meter_entry, FINE_SECONDS)
        else:
            self._entries.write_meter(p4r.Update.MODIFY, entity.direct_meter_entry, FINE_SECONDS)

    def read(self, entity: p4r.Entity) -> Iterable[p4r.Entity]:
        match entity.WhichOneof("entity"):
            case "table_entry":
                return self._entries.read(entity.table_entry)
            case "direct_counter_entry":
                return self._entries.read_counters(entity.direct_counter_entry)
            case "direct_meter_entry":
                return self._entries.read_meters(entity.direct_meter_entry)
            case "counter_entry":
                return self._arrays.read_counters(entity.counter_entry)
            case "meter_entry":
                return self._arrays.read_meters(entity.meter_entry)
            case "packet_replication_engine_entry":
                return self._replication.read(entity.packet_replication_engine_entry)
            case "digest_entry":
                return self.digests.read(entity.digest_entry)
            case "action_profile_member":
                member = entity.action_profile_member
                profiles = self._profiles_to_read(member.action_profile_id)
                return chain.from_iterable(each.read_members(member.member_id) for each in profiles)
            case "action_profile_group":
                group = entity.action_profile_group
                profiles = self._profiles_to_read(group.action_profile_id)
                return chain.from_iterable(each.read_groups(group.group_id) for each in profiles)
            case "register_entry":
                return self._registers.read(entity.register_entry)
            case other:
                raise _refuse(other)

    def _profile(self, profile_id: int) -> Profile:
        if profile_id not in self._profiles:
            raise invalid(f"no action profile has id {profile_id}")
        return self._profiles[profile_id]

    def _profiles_to_read(self, wanted_id: int) -> Iterable[Profile]:
        return [self._profile(wanted_id)] if wanted_id else self._profiles.values()


def _refuse(entity: str | None) -> Refusal:
    if entity is None:
        return failed("the entity is empty")
    return unimplemented(f"as on BMv2, a {entity} can be neither read nor written")
