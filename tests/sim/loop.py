"""An event loop in virtual time, with processes that can be stopped at any await."""

import asyncio
import contextvars
import gc
import heapq
import itertools
from collections import deque

START = 1000.0
TURN_SECONDS = 1e-6  # so that time passes even for a task that never sleeps
THREAD_SECONDS = (0.0002, 0.02)  # that work sent to a thread takes

_process = contextvars.ContextVar("process", default=None)


def now():
    return asyncio.get_running_loop().time()


def later(seconds, function, *arguments):
    """Calls the function outside any process, so that what a process has sent arrives even if it dies."""
    return asyncio.get_running_loop().call_later(seconds, function, *arguments, context=contextvars.Context())


class Process:
    """Owns each task and callback that is made under `call`, and all that those make.

    A frozen process gets no turn, so not even a `finally` runs. One that is never thawed has crashed.
    """

    def __init__(self):
        self._loop = asyncio.get_running_loop()
        self._context = contextvars.Context()
        self._context.run(_process.set, self)
        self._missed = None  # while frozen: the calls that fell due
        self._alarms = []
        self.turns = 0
        self._loop.processes.append(self)

    @property
    def frozen(self):
        return self._missed is not None

    def call(self, function, *arguments):
        return self._context.copy().run(function, *arguments)

    def freeze(self):
        self._missed = self._missed or []

    def thaw(self):
        self._loop.ready.extend(self._missed or ())
        self._missed = None

    def after_turns(self, turns, alarm):
        """Calls `alarm` when the process has gone from one await to the next so many more times."""
        self._alarms.append((self.turns + turns, alarm))

    def admits(self, call):
        for due in [each for each in self._alarms if each[0] <= self.turns] if self._alarms else ():
            self._alarms.remove(due)
            contextvars.Context().run(due[1])
        if self._missed is not None:
            self._missed.append(call)
            return False
        self.turns += 1
        return True


class _Call:
    __slots__ = ("arguments", "context", "function")

    def __init__(self, function, arguments, context):
        self.function, self.arguments = function, arguments
        self.context = contextvars.copy_context() if context is None else context

    def cancel(self):
        self.function = self.arguments = None


class VirtualLoop(asyncio.BaseEventLoop):
    """Has no sockets and no threads. When nothing is ready, its clock jumps to the next timer."""

    def __init__(self, random):
        super().__init__()
        self.random = random
        self.ready = deque()
        self.processes = []
        self._now = START
        self._timers = []
        self._order = itertools.count()

    def time(self):
        return self._now

    def call_soon(self, callback, *args, context=None):
        self.ready.append(call := _Call(callback, args, context))
        return call

    call_soon_threadsafe = call_soon

    def call_at(self, when, callback, *args, context=None):
        heapq.heappush(self._timers, (when, next(self._order), call := _Call(callback, args, context)))
        return call

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self._now + delay, callback, *args, context=context)

    def run_in_executor(self, executor, func, *args):
        async def work():
            await asyncio.sleep(self.random.uniform(*THREAD_SECONDS))
            return func(*args)

        return self.create_task(work())

    def _run_once(self):
        ready, timers = self.ready, self._timers
        self._now += TURN_SECONDS
        if not ready:
            if not timers:
                raise RuntimeError("every task waits, and no timer is left")
            self._now = max(self._now, timers[0][0])
        while timers and timers[0][0] <= self._now:
            ready.append(heapq.heappop(timers)[2])
        for _ in range(len(ready)):
            call = ready.popleft()
            if call.function is None or ((process := call.context.get(_process)) and not process.admits(call)):
                continue
            try:
                call.context.run(call.function, *call.arguments)
            except Exception as error:
                self.call_exception_handler({"message": "a callback raised", "exception": error})


def run(main, random):
    """Like `asyncio.run`. The garbage collector waits meanwhile: it would finalise things at moments of its own."""
    loop = VirtualLoop(random)
    gc.disable()
    try:
        return loop.run_until_complete(main)
    finally:
        loop.set_exception_handler(lambda *_: None)
        for process in loop.processes:
            process.thaw()
        while tasks := asyncio.all_tasks(loop):
            for task in tasks:
                task.cancel()
            loop.run_until_complete(asyncio.wait(tasks, timeout=0.01))
        loop.close()
        gc.collect(1)
        gc.enable()
