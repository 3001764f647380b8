"""Method calls between two of a lab's processes, over a socket pair that nobody else holds."""

import asyncio
import inspect
import itertools
import pickle
import socket
import sys
import traceback
from asyncio.subprocess import Process
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from topo.errors import HitlessError
from topo.lab.processes import end, spawn

EXIT_TIMEOUT = 60.0


@dataclass(frozen=True, slots=True)
class _Callback:
    """Stands for a function that was passed as an argument."""

    key: int


class Channel:
    """Serves the methods of `target`, and calls those of the other side's. Calls start in the order they were made."""

    def __init__(self, streams: tuple[asyncio.StreamReader, asyncio.StreamWriter], target: object, peer: str) -> None:
        self.target = target
        self._reader, self._writer = streams
        self._peer = peer
        self._keys = itertools.count()
        self._pending: dict[int, asyncio.Future[Any]] = {}
        self._callbacks: dict[int, Callable[..., object]] = {}
        self._serving: set[asyncio.Task[None]] = set()
        self.closed = asyncio.create_task(self._listen())

    def call(self, method: str | int, *args: object) -> "asyncio.Future[Any]":
        """Sends the call at once, so it need not be awaited. Functions among `args` can be called back."""
        future = asyncio.get_running_loop().create_future()
        future.add_done_callback(lambda done: done.cancelled() or done.exception())  # marks it as seen
        if self.closed.done():
            future.set_exception(self._gone())
            return future
        key = next(self._keys)
        self._pending[key] = future
        self._write((key, method, [self._export(arg) if callable(arg) else arg for arg in args]))
        return future

    def close(self) -> None:
        self._writer.transport.abort()

    def _export(self, function: Callable[..., object]) -> _Callback:
        key = next(self._keys)
        self._callbacks[key] = function
        return _Callback(key)

    def _write(self, message: tuple[int, str | int | None, object]) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps(message)
            self._writer.write(len(data).to_bytes(4) + data)

    async def _listen(self) -> None:
        try:
            while True:
                size = int.from_bytes(await self._reader.readexactly(4))
                key, method, value = pickle.loads(await self._reader.readexactly(size))
                if method is not None:
                    task = asyncio.create_task(self._serve(key, method, value))
                    self._serving.add(task)
                    task.add_done_callback(self._serving.discard)
                elif not (future := self._pending.pop(key)).done():
                    (future.set_exception if isinstance(value, Exception) else future.set_result)(value)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        finally:
            self._writer.close()
            for task in self._serving:
                task.cancel()
            for future in self._pending.values():
                if not future.done():
                    future.set_exception(self._gone())

    async def _serve(self, key: int, method: str | int, args: list[object]) -> None:
        try:
            function = getattr(self.target, method) if isinstance(method, str) else self._callbacks[method]
            result = function(*(partial(self.call, arg.key) if isinstance(arg, _Callback) else arg for arg in args))
            if inspect.isawaitable(result):
                result = await result
        except HitlessError as error:
            result = error
        except OSError as error:
            result = HitlessError(f"the lab failed: {error}")
        except Exception:
            result = RuntimeError(traceback.format_exc())
        self._write((key, None, result))

    def _gone(self) -> HitlessError:
        return HitlessError(f"the process of {self._peer} has ended")


class Child:
    """A module run as a process, which answers on a channel and exits when that closes."""

    def __init__(self, process: Process, channel: Channel) -> None:
        self.process, self.call, self._channel = process, channel.call, channel

    @classmethod
    async def start(cls, module: str, title: str, *arguments: str, **options: Any) -> "Child":
        ours, theirs = socket.socketpair()
        with theirs:
            # Importing hitless first keeps a user's topo.py, even on PYTHONPATH, from being taken for this package.
            program = f"import hitless, runpy; runpy.run_module('{module}', run_name='__main__')"
            argv = sys.executable, "-P", "-c", program, str(theirs.fileno()), *arguments
            process = await spawn(*argv, pass_fds=[theirs.fileno()], **options)
        return cls(process, Channel(await asyncio.open_connection(sock=ours), None, title))

    async def close(self) -> None:
        self._channel.close()
        try:
            await asyncio.wait_for(self.process.wait(), EXIT_TIMEOUT)
        except TimeoutError:
            pass
        finally:
            await end(self.process, grace=0)


async def answer_parent(target: object) -> Channel:
    """The child's end of the channel."""
    link = socket.socket(fileno=int(sys.argv[1]))
    link.set_inheritable(False)
    return Channel(await asyncio.open_connection(sock=link), target, "the lab's caller")
