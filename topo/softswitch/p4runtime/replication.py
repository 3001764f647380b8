"""Reads and writes multicast groups and clone sessions."""

from collections.abc import Iterable, Iterator

from finsy.proto import p4r
from grpc import StatusCode

from topo.softswitch.p4runtime.status import Refusal, check_existence, failed, invalid, not_found, unimplemented
from topo.softswitch.program import State

_ID_LIMIT = 1 << 15
_PORTS = 512


class Replication:
    """As on BMv2, the replicas of the previous pipeline stay in effect, unseen, until their id is deleted."""

    def __init__(self, state: State, previous: State | None) -> None:
        self._state = state
        if previous is not None:
            state.groups, state.clone_sessions = dict(previous.groups), dict(previous.clone_sessions)
        self._unseen_groups, self._unseen_sessions = dict(state.groups), dict(state.clone_sessions)
        self._groups: dict[int, p4r.MulticastGroupEntry] = {}
        self._sessions: dict[int, p4r.CloneSessionEntry] = {}

    def write(self, kind: int, entry: p4r.PacketReplicationEngineEntry) -> None:
        if _is_group(entry):
            self._write_group(kind, entry.multicast_group_entry)
        else:
            self._write_session(kind, entry.clone_session_entry)

    def read(self, wanted: p4r.PacketReplicationEngineEntry) -> Iterator[p4r.Entity]:
        if _is_group(wanted):
            groups = _selected(self._groups, _group_id(wanted.multicast_group_entry), "multicast group")
            found = [p4r.PacketReplicationEngineEntry(multicast_group_entry=self._groups[key]) for key in groups]
        else:
            sessions = _selected(self._sessions, wanted.clone_session_entry.session_id, "clone session")
            found = [p4r.PacketReplicationEngineEntry(clone_session_entry=self._sessions[key]) for key in sessions]
        return (p4r.Entity(packet_replication_engine_entry=entry) for entry in found)

    def _write_group(self, kind: int, entry: p4r.MulticastGroupEntry) -> None:
        group = _group_id(entry)
        if not group:
            raise invalid("multicast group ids start at 1")
        check_existence(kind, group in self._groups, f"multicast group {group}")
        if kind == p4r.Update.DELETE:
            del self._groups[group], self._state.groups[group]
            self._unseen_groups.pop(group, None)
        else:
            self._state.groups[group] = self._unseen_groups.get(group, []) + _decode_replicas(entry.replicas)
            self._groups[group] = p4r.MulticastGroupEntry(multicast_group_id=group, replicas=entry.replicas)

    def _write_session(self, kind: int, entry: p4r.CloneSessionEntry) -> None:
        session = entry.session_id
        if not 0 < session < _ID_LIMIT:
            raise invalid(f"clone session ids run from 1 to {_ID_LIMIT - 1}")
        check_existence(kind, session in self._sessions, f"clone session {session}")
        if kind == p4r.Update.DELETE:
            del self._sessions[session], self._state.clone_sessions[session]
            self._unseen_sessions.pop(session, None)
            return
        replicas = _decode_replicas(entry.replicas)
        if entry.class_of_service:
            raise unimplemented("as on BMv2, a clone session has no class of service")
        if entry.packet_length_bytes:
            raise failed("as on BMv2, a clone session cannot truncate")
        self._state.clone_sessions[session] = self._unseen_sessions.get(session, []) + replicas
        self._sessions[session] = p4r.CloneSessionEntry(session_id=session, replicas=entry.replicas)


def _is_group(entry: p4r.PacketReplicationEngineEntry) -> bool:
    if entry.WhichOneof("type") is None:
        raise invalid("the entry is neither a multicast group nor a clone session")
    return entry.HasField("multicast_group_entry")


def _group_id(entry: p4r.MulticastGroupEntry) -> int:
    if entry.multicast_group_id >= _ID_LIMIT:
        raise Refusal(StatusCode.OUT_OF_RANGE, f"multicast group ids end at {_ID_LIMIT - 1}")
    return entry.multicast_group_id


def _selected(known: Iterable[int], wanted: int, what: str) -> Iterable[int]:
    if wanted and wanted not in known:
        raise not_found(f"{what} {wanted} does not exist")
    return [wanted] if wanted else known


def _decode_replicas(replicas: Iterable[p4r.Replica]) -> list[tuple[int, int]]:
    pairs = [(replica.instance & 0xFFFF, _port(replica)) for replica in replicas]
    if len(set(pairs)) < len(pairs):
        raise invalid("two replicas have the same port and instance")
    return sorted(pairs)


def _port(replica: p4r.Replica) -> int:
    if len(replica.port) > 4:
        raise unimplemented("a replica's port can be at most 4 bytes long")
    port = int.from_bytes(replica.port) or replica.egress_port
    if port >= _PORTS or not (port or replica.HasField("egress_port")):
        raise invalid(f"a replica needs a port from 1 to {_PORTS - 1}")
    return port
