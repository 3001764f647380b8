"""The state of several controllers in etcd, mirrored in each.

Keys under the network's prefix: `meta`; `state/KIND/KEY` for records; and, each under its holder's lease,
`member/NAME`, `owner/DOMAIN`, `ping/NAME` and `lock`. Every write is conditional on the writer's membership.
"""

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import NamedTuple

from controller import clock, timing
from controller.store import etcd_format
from controller.store.base import FORMAT, Listener, Name, Record, Status, StoreFull, encode
from controller.store.etcd_client import (
    FULL,
    OPERATIONS,
    Compacted,
    EtcdClient,
    Item,
    NoQuorum,
    with_retries,
)
from controller.store.queued import QueuedStore
from controller.tasks import Tasks
from topo.errors import HitlessError, InputError

log = logging.getLogger(__name__)

BYTES = 1_400_000  # in one transaction; etcd allows 1.5 MiB
LOCK = "lock"
STORED = "stored"  # the kind of record that ends each flush, and says how many of its writer's puts are now in etcd


class Claim(NamedTuple):
    value: str
    revision: int


class EtcdStore(QueuedStore):
    shared = True

    def __init__(self, client: EtcdClient, name: str) -> None:
        super().__init__()
        self.client = client
        self.name = name
        self.claims: dict[str, Claim] = {}  # the keys that are under a lease
        self.revision = 0  # how far the mirror has come
        self.incarnation = 0  # the revision at which this controller became a member
        self.secret = ""
        self.news = asyncio.Event()  # set when a claim, or what an owner says of a switch, has changed
        self.expelled = asyncio.Event()  # set when this controller is a member no more
        self._lease = 0
        self._released = 0  # the revision of the last lock that was given up; the mirror may still show it
        self._full = False
        self._watched = 0.0  # when the watch last gave a sign of life
        self._watch_problem = "etcd's changes are not being followed"
        self._progress = asyncio.Event()
        self._renewed = asyncio.Event()
        self._catching_up = asyncio.Lock()
        self._known_until = 0.0  # the mirror has all that was stored before then
        self._keys: set[str] = set()  # that the mirror has
        self._committed: dict[Name, int] = {}  # our writes that the mirror has yet to pass
        self._crossed: dict[Name, tuple[int, Record | None]] = {}  # others' writes that came while ours were under way

    @property
    def status(self) -> Status:
        return "unavailable" if not self.healthy else "full" if self._full else super().status

    async def open(self, tasks: Tasks, on_record: Listener) -> None:
        """Fills the mirror. Nothing is written before `join`."""
        self._tasks, self._on_record = tasks, on_record
        meta = await etcd_format.read_meta(self.client)
        self.secret = meta["secret"]
        self.revision, items = await with_retries(self.client.snapshot)
        for item in sorted(items, key=lambda item: item.modified):
            try:
                self._mirror(item)
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(f"etcd's {self.client.prefix}{item.key} is damaged ({error!r})") from None
        if meta["format"] < FORMAT:
            await etcd_format.upgrade(self.client, meta, items)
        self._watched = clock.now()
        tasks.supervise("watching etcd", self._watch)

    async def join(self, address: str) -> None:
        """Becomes a member that listens for its peers at `address`."""
        key, deadline = f"member/{self.name}", clock.now() + timing.LEASE + 2
        self._lease = await with_retries(lambda: self.client.grant(timing.LEASE))
        self._tasks.supervise("renewing the lease", self._renew)
        # The lease of a predecessor that was killed has yet to run out.
        while not (revision := await with_retries(lambda: self.client.transact({key: 0}, {key: address}, self._lease))):
            if clock.now() > deadline:
                raise HitlessError(f"a controller for the domain {self.name} is running already")
            await asyncio.sleep(0.1)
        self.incarnation = revision
        self._tasks.repeat("reading etcd's alarms", self._read_alarms, timing.ETCD_ALARMS)
        await super().open(self._tasks, self._on_record)

    async def close(self) -> None:
        if self.incarnation:
            await super().close()
        if self._lease:
            with contextlib.suppress(HitlessError):
                await self.client.revoke(self._lease)
        await self.client.close()

    async def claim(self, key: str) -> int | None:
        """Takes a free key under this controller's lease, and returns the revision of that."""
        return await self.client.transact({key: 0, **self._fence}, {key: self.name}, self._lease)

    async def release(self, key: str, revision: int) -> None:
        await self.client.transact({key: revision}, {key: None})

    def holds(self, key: str) -> Claim | None:
        claim = self.claims.get(key)
        return claim if claim and claim.value == self.name and claim.revision > self.incarnation > 0 else None

    @property
    def _fence(self) -> dict[str, int]:
        """The condition that this controller is still a member, under which it writes.

        Before `join` it must never hold, and so is -1: revision 0 would mean that the key is absent.
        """
        return {f"member/{self.name}": self.incarnation or -1}

    @contextlib.asynccontextmanager
    async def exclusive(self) -> AsyncIterator[None]:
        async with self._lock:
            # Seeing our own claim in the mirror also means having seen all that the last holder wrote.
            while not (claim := self.holds(LOCK)) or claim.revision == self._released:
                if not self.healthy:
                    raise NoQuorum("etcd does not answer or has no quorum, so installed flows cannot be changed")
                self._progress.clear()
                if LOCK not in self.claims:
                    await self._transact({LOCK: 0}, {LOCK: self.name}, self._lease)
                elif claim:
                    await self._unlock()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._progress.wait(), 0.2)
            try:
                yield
            finally:
                await self._unlock()

    async def _unlock(self) -> None:
        """If etcd is away, `_renew` tries again when it is back."""
        with contextlib.suppress(HitlessError):
            await self.flush()
            if claim := self.holds(LOCK):
                self._released = claim.revision
                await self.release(LOCK, claim.revision)

    async def _unlock_if_idle(self) -> None:
        async with self._lock:
            await self._unlock()

    async def _transact(self, created: dict[str, int], changes: dict[str, str | None], lease: int = 0) -> int | None:
        """As a member. It sits out an election, unless etcd is known to be away."""
        call = partial(self.client.transact, created | self._fence, changes, lease)
        return await (with_retries(call) if self.healthy else call())

    async def _commit(self, records: dict[Name, Record | None]) -> None:
        records.pop((STORED, self.name), None)
        records[STORED, self.name] = {"incarnation": self.incarnation, "puts": self.puts}
        for batch in _batches(records):
            changes = {f"state/{kind}/{key}": text for (kind, key), text in batch.items()}
            revision = await self._transact({}, changes)
            if revision is None:
                self.expelled.set()
                raise HitlessError("this controller's lease has run out")
            for name in batch:
                self._committed[name] = revision
                del records[name]
                later, record = self._crossed.pop(name, (0, None))
                if later > revision and name not in self._queued:
                    self._take_in(name, record)

    async def catch_up(self) -> None:
        """Writes a key, which only a member can, and waits to see it in the mirror. Calls that wait share a write."""
        asked = clock.now()
        async with self._catching_up:
            while self._known_until <= asked:
                started = clock.now()
                try:
                    revision = await self._transact({}, {f"ping/{self.name}": ""}, self._lease)
                except StoreFull:  # then nobody else can begin a step either, and it is enough to be a member
                    self._renewed.clear()
                    await self._renewed.wait()
                    revision = self.revision
                except HitlessError:
                    revision = None
                if revision is None:
                    await asyncio.sleep(timing.RENEW)
                    continue
                while self.revision < revision:
                    self._progress.clear()
                    await self._progress.wait()
                self._known_until = started

    async def _renew(self) -> None:
        """Also judges the store's health: etcd must answer both here and on the watch."""
        renewed = clock.now()
        while True:
            await asyncio.sleep(timing.RENEW)
            problem = self._watch_problem
            try:
                if not await self.client.renew(self._lease):
                    return self.expelled.set()
                renewed = clock.now()
                self._renewed.set()
                if self.holds(LOCK) and not self._lock.locked():
                    self._tasks.spawn(self._unlock_if_idle())
            except HitlessError as error:
                problem = str(error)
            healthy = clock.now() - min(renewed, self._watched) < timing.ELECTION
            if healthy and not self.healthy:
                log.info("etcd is back")
            elif self.healthy and not healthy:
                log.warning("%s; installed traffic keeps flowing", problem)
            self.healthy = healthy

    async def _read_alarms(self) -> None:
        with contextlib.suppress(HitlessError):
            was_full, self._full = self._full, await self.client.is_full()
            if self._full and not was_full and not self._failure:
                log.warning(FULL)

    async def _watch(self) -> None:
        while True:
            try:
                with contextlib.suppress(Compacted):
                    async with contextlib.aclosing(self.client.watch(self.revision)) as changes:
                        async for items in changes:
                            if items:
                                self._advance(items, items[-1].modified)
                            self._watched = clock.now()
                await self._read_anew()
            except HitlessError as error:
                self._watch_problem = str(error)
            await asyncio.sleep(0.1)

    async def _read_anew(self) -> None:
        """etcd has discarded the history since the mirror's revision. Whatever differs now is what was missed."""
        revision, items = await self.client.snapshot()
        known = self._keys | {f"state/{kind}/{key}" for kind, key in (*self._committed, *self._writing)}
        gone = [Item(key, None, 0, revision) for key in sorted(known.difference(item.key for item in items))]
        changed = sorted((item for item in items if item.modified > self.revision), key=lambda item: item.modified)
        self._advance(gone + changed, revision)

    def _advance(self, items: list[Item], revision: int) -> None:
        for item in items:
            if item.key == etcd_format.META and item.value and json.loads(item.value)["format"] > FORMAT:
                return self.expelled.set()  # and is told why when it tries to join anew
            self._mirror(item)
        self.revision = revision
        self._committed = {name: at for name, at in self._committed.items() if at > self.revision}
        return self._progress.set()

    def _mirror(self, item: Item) -> None:
        key = item.key
        (self._keys.discard if item.value is None else self._keys.add)(key)
        if key == etcd_format.META or key.startswith(etcd_format.OBSOLETE):
            return None
        if not key.startswith("state/"):
            self.claims.pop(key, None)
            if item.value is not None:
                self.claims[key] = Claim(item.value, item.created)
            elif key in self._fence and item.modified > self.incarnation > 0:
                self.expelled.set()
            return self.news.set()
        _, kind, own_key = key.split("/", 2)
        name, record = (kind, own_key), None if item.value is None else json.loads(item.value)
        if name in self._writing and item.modified > self._committed.get(name, 0):
            self._crossed[name] = item.modified, record
        elif name not in self._queued and item.modified > self._committed.get(name, 0):
            self._take_in(name, record)
        return None

    def _take_in(self, name: Name, record: Record | None) -> None:
        self._on_record(name, record)
        if name[0] == "switch":
            self.news.set()


def _batches(records: dict[Name, Record | None]) -> Iterator[dict[Name, str | None]]:
    """Transactions that etcd will take. One that it refused would keep every later record waiting."""
    batch: dict[Name, str | None] = {}
    size = 0
    for name, record in list(records.items()):
        text = None if record is None else encode(record)
        if (length := len((text or "").encode())) > BYTES:
            log.warning("the record %s/%s is too large for etcd, so other controllers will not have it", *name)
            text, length = None, 0
        if len(batch) == OPERATIONS or size + length > BYTES:
            yield batch
            batch, size = {}, 0
        batch[name] = text
        size += length
    yield batch
