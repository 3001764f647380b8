"""What several controllers share, in memory: an etcd behind EtcdClient's interface, and the wires between them."""

import asyncio
import contextlib
import contextvars
import itertools
from collections import deque
from functools import partial

from controller import timing
from controller.store.base import StoreFull
from controller.store.etcd_client import FULL, Item, NoQuorum
from tests.sim.loop import now
from topo.errors import HitlessError

DELAY_SECONDS = (0.0002, 0.003)  # one way


class Outside:
    """Its timers belong to no controller, so they run on when the one that set them off has crashed."""

    def __init__(self, random):
        self.random = random
        self._context = contextvars.copy_context()

    def delay(self):
        return self.random.uniform(*DELAY_SECONDS)

    def call_later(self, seconds, *call):
        return asyncio.get_running_loop().call_later(seconds, *call, context=self._context)


class Etcd(Outside):
    """Set `full` for a NOSPACE alarm. The clients whose names are in `cut_off` get no answer."""

    def __init__(self, random):
        super().__init__(random)
        self.full = False
        self.cut_off = set()
        self.running = True
        self.items = {}
        self.history = []  # the items of each transaction; the revision is their number
        self.changed = asyncio.Event()
        self.on_change = lambda client, keys: None  # when a client's transaction has put values
        self.ended = {}  # when each lease did
        self._leases = {}  # the seconds and the timer of each
        self._lease_of = {}  # by key
        self._numbers = itertools.count(1)

    def client(self, name):
        return Client(self, name)

    def stop(self):
        self.running = False
        for _, timer in self._leases.values():
            timer.cancel()

    def start(self):
        """The data is kept, and every lease gets its whole time anew."""
        self.running = True
        for lease in self._leases:
            self.renew(lease)

    def snapshot(self, under):
        return len(self.history), [item for key, item in sorted(self.items.items()) if key.startswith(under)]

    def transact(self, created, changes, lease=0):
        if self.full and any(value is not None for value in changes.values()):
            raise StoreFull(FULL)
        if any((self.items[key].created if key in self.items else 0) != at for key, at in created.items()):
            return None
        if lease and lease not in self._leases:
            raise HitlessError("etcd refuses: requested lease not found")
        revision, items = len(self.history) + 1, []
        for key, value in changes.items():
            old = self.items.pop(key, None)
            self._lease_of.pop(key, None)
            if value is not None:
                self.items[key] = Item(key, value, old.created if old else revision, revision)
                items.append(self.items[key])
                if lease:
                    self._lease_of[key] = lease
            elif old:
                items.append(Item(key, None, 0, revision))
        if items:
            self.history.append(items)
            self.changed.set()
            self.changed = asyncio.Event()
        return len(self.history)

    def grant(self, seconds):
        if self.full:
            raise StoreFull(FULL)
        lease = next(self._numbers)
        self._leases[lease] = seconds, self.call_later(seconds, self.revoke, lease)
        return lease

    def renew(self, lease):
        if lease not in self._leases:
            return False
        seconds, timer = self._leases[lease]
        timer.cancel()
        self._leases[lease] = seconds, self.call_later(seconds, self.revoke, lease)
        return True

    def revoke(self, lease):
        if lease in self._leases:
            self._leases.pop(lease)[1].cancel()
            self.ended[lease] = now()
            self.transact({}, {key: None for key, owner in self._lease_of.items() if owner == lease})


class Client:
    prefix = "/hitless/default/"

    def __init__(self, etcd, name):
        self._etcd = etcd
        self.name = name
        self._lease = None

    @property
    def deposed(self):
        """When its lease ended, if it has."""
        return self._etcd.ended.get(self._lease)

    async def _travel(self):
        await asyncio.sleep(self._etcd.delay())
        if not self._etcd.running or self.name in self._etcd.cut_off:
            await asyncio.sleep(timing.ETCD_CALL if self._etcd.running else 0)
            raise NoQuorum("etcd does not answer, or has no quorum")

    async def _call(self, method, *arguments):
        """Either the request or its answer may be what is lost."""
        await self._travel()
        answer = method(*arguments)
        await self._travel()
        return answer

    async def snapshot(self, under=""):
        return await self._call(self._etcd.snapshot, under)

    async def is_full(self):
        return await self._call(lambda: self._etcd.full)

    async def transact(self, created, changes, lease=0):
        def carry_out():
            revision = self._etcd.transact(created, changes, lease)
            if revision is not None and (keys := [key for key, value in changes.items() if value is not None]):
                self._etcd.on_change(self, keys)
            return revision

        return await self._call(carry_out)

    async def grant(self, seconds):
        self._lease = await self._call(self._etcd.grant, seconds)
        return self._lease

    async def renew(self, lease):
        return await self._call(self._etcd.renew, lease)

    async def revoke(self, lease):
        await self._call(self._etcd.revoke, lease)

    async def watch(self, after):
        while True:
            missed = self._etcd.history[after:]
            await self._travel()
            after += len(missed)
            yield list(itertools.chain(*missed))
            if after == len(self._etcd.history):
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(timing.WATCH_QUIET):
                        await self._etcd.changed.wait()

    async def close(self):
        pass


class Wires(Outside):
    """Connections between controllers, which keep their order. `cut` breaks a controller's until `mend`."""

    def __init__(self, random):
        super().__init__(random)
        self.listeners = {}  # by address: a controller's name, and its `accept`
        self.numbers = itertools.count(1)
        self.cut_off = set()
        self.ends = {}  # the open ones, with the names of their two controllers

    def transport(self, name):
        return Transport(self, name)

    def cut(self, name):
        self.cut_off.add(name)
        for end, names in list(self.ends.items()):
            if name in names:
                end.abort()

    def crash(self, name):
        """Like `cut`, and what it listened on is gone for good."""
        self.cut(name)
        self.listeners = {address: each for address, each in self.listeners.items() if each[0] != name}

    def mend(self, name):
        self.cut_off.discard(name)


class Transport:
    def __init__(self, wires, name):
        self._wires = wires
        self._name = name

    async def listen(self, accept):
        address = f"{self._name}:{next(self._wires.numbers)}"
        self._wires.listeners[address] = self._name, partial(contextvars.copy_context().run, accept)
        return address, lambda: self._wires.listeners.pop(address, None)

    async def connect(self, address):
        wires = self._wires
        await asyncio.sleep(wires.delay())
        name, accept = wires.listeners.get(address, (None, None))
        if accept is None or {name, self._name} & wires.cut_off:
            raise ConnectionRefusedError(address)
        here, there = asyncio.StreamReader(1 << 25), asyncio.StreamReader(1 << 25)
        accept(there, Writer(wires, here, (name, self._name)))
        return here, Writer(wires, there, (name, self._name))


class Writer:
    """As much of a StreamWriter, and of its transport, as peers use."""

    def __init__(self, wires, reader, names):
        self.transport = self
        self._wires = wires
        self._reader = reader
        self._on_the_way = deque()
        wires.ends[self] = names

    def write(self, data):
        if not self.is_closing():
            self._on_the_way.append(data)
            self._wires.call_later(self._wires.delay(), self._arrive)

    def _arrive(self):
        if self._on_the_way:
            data = self._on_the_way.popleft()
            self._reader.feed_data(data) if data else self._reader.feed_eof()

    def is_closing(self):
        return self not in self._wires.ends

    def close(self):
        self.write(b"")
        self._wires.ends.pop(self, None)

    def abort(self):
        if not self.is_closing():
            self._on_the_way.clear()
            self.close()

    def get_write_buffer_size(self):
        return 0
