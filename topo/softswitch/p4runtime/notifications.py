"""What a switch reports unasked, besides packet-ins: digests and idle entries."""

import asyncio
import time
from collections.abc import Callable

from finsy.proto import p4d, p4i, p4r

from topo.softswitch import clock
from topo.softswitch.p4runtime.bytestrings import encode
from topo.softswitch.p4runtime.matches import encode_match
from topo.softswitch.p4runtime.pipeline import Pipeline
from topo.softswitch.p4runtime.status import check_existence, not_found, unimplemented
from topo.softswitch.program import State
from topo.softswitch.tables import Entry

Send = Callable[[p4r.StreamMessageResponse], None]
Sample = tuple[int, ...]

SWEEP_SECONDS = 1.0
_SHORTEST_ACK_SECONDS = 0.1


class IdleSweep:
    """Reports idle entries at every other sweep until they are hit or deleted. It deletes nothing."""

    def __init__(self, pipeline: Pipeline, state: State, send: Send) -> None:
        self._tables = [(t, state.tables[t.spec.index]) for t in pipeline.tables.values() if t.has_idle_timeout]
        self._send = send
        self._reported: set[Entry] = set()
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(SWEEP_SECONDS, self._sweep)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _sweep(self) -> None:
        self._timer = None
        now, reported, self._reported = clock.seconds(), self._reported, set()
        message = p4r.StreamMessageResponse()
        for info, table in self._tables:
            for entry in table.entries.values():
                if entry.idle_timeout_ns < 1_000_000:  # BMv2 rounds down to milliseconds, and 0 means never
                    continue
                self.start()  # so a switch with no entry that can expire has no timer
                if (now - entry.last_hit) * 1e9 >= entry.idle_timeout_ns and entry not in reported:
                    self._reported.add(entry)
                    idle = message.idle_timeout_notification.table_entry.add()
                    idle.controller_metadata, idle.idle_timeout_ns = entry.cookie, entry.idle_timeout_ns
                    encode_match(info, entry.match, idle)
        if self._reported:
            message.idle_timeout_notification.timestamp = time.time_ns()
            self._send(message)


class _Digest:
    """Gathers samples into lists. A sample is not repeated until its list is acknowledged or times out."""

    def __init__(self, info: p4i.Digest, send: Send) -> None:
        self.config = p4r.DigestEntry.Config()
        self._info = info
        self._send = send
        self._list_id = 1
        self._pending: list[Sample] = []
        self._known: set[Sample] = set()
        self._unacknowledged: dict[int, tuple[list[Sample], asyncio.TimerHandle]] = {}
        self._timer: asyncio.TimerHandle | None = None

    def learn(self, sample: Sample) -> None:
        if sample in self._known:
            return
        if self.config.ack_timeout_ns:
            self._known.add(sample)
        self._pending.append(sample)
        if not self.config.max_timeout_ns or 0 < self.config.max_list_size <= len(self._pending):
            self._flush()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self.config.max_timeout_ns / 1e9, self._flush)

    def acknowledge(self, list_id: int) -> None:
        if list_id in self._unacknowledged:
            samples, timer = self._unacknowledged.pop(list_id)
            timer.cancel()
            self._known.difference_update(samples)

    def close(self) -> None:
        self._cancel_timer()
        for list_id in list(self._unacknowledged):
            self.acknowledge(list_id)

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _flush(self) -> None:
        self._cancel_timer()
        samples, self._pending = self._pending, []
        if self._known:
            seconds = max(self.config.ack_timeout_ns / 1e9, _SHORTEST_ACK_SECONDS)
            timer = asyncio.get_running_loop().call_later(seconds, self.acknowledge, self._list_id)
            self._unacknowledged[self._list_id] = samples, timer
        message = p4r.DigestList(digest_id=self._info.preamble.id, list_id=self._list_id, timestamp=time.time_ns())
        message.data.extend(map(self._encode, samples))
        self._list_id += 1
        self._send(p4r.StreamMessageResponse(digest=message))

    def _encode(self, sample: Sample) -> p4d.P4Data:
        members = [p4d.P4Data(bitstring=encode(value)) for value in sample]
        if self._info.type_spec.HasField("bitstring"):
            return members[0]
        whole = p4d.P4StructLike(members=members)
        return p4d.P4Data(tuple=whole) if self._info.type_spec.HasField("tuple") else p4d.P4Data(struct=whole)


class Digests:
    """A digest is sent only once the controller has configured it."""

    def __init__(self, pipeline: Pipeline, send: Send) -> None:
        self._pipeline = pipeline
        self._send = send
        self._configured: dict[int, _Digest] = {}

    def write(self, kind: int, entry: p4r.DigestEntry) -> None:
        digest_id = entry.digest_id
        if digest_id not in self._pipeline.digests:
            raise not_found(f"no digest has id {digest_id}")
        check_existence(kind, digest_id in self._configured, f"the configuration of digest {digest_id}")
        if kind == p4r.Update.DELETE:
            self._configured.pop(digest_id).close()
            return
        if kind == p4r.Update.INSERT:
            self._configured[digest_id] = _Digest(self._pipeline.digests[digest_id], self._send)
        self._configured[digest_id].config.CopyFrom(entry.config)

    def read(self, wanted: p4r.DigestEntry) -> list[p4r.Entity]:
        if not wanted.digest_id:
            raise unimplemented("as on BMv2, digests are read one at a time")
        if wanted.digest_id not in self._configured:
            raise not_found(f"digest {wanted.digest_id} is not configured")
        entry = p4r.DigestEntry(digest_id=wanted.digest_id, config=self._configured[wanted.digest_id].config)
        return [p4r.Entity(digest_entry=entry)]

    def learn(self, name: str, sample: Sample) -> None:
        if digest := self._configured.get(self._pipeline.digest_ids.get(name, 0)):
            digest.learn(sample)

    def acknowledge(self, ack: p4r.DigestListAck) -> None:
        if digest := self._configured.get(ack.digest_id):
            digest.acknowledge(ack.list_id)

    def close(self) -> None:
        for digest in self._configured.values():
            digest.close()
