"""The thread in which an app's methods are called, so that nothing that they do can stall or end the controller."""

import logging
import threading
import time
import traceback
from collections.abc import Hashable
from concurrent.futures import Future
from queue import SimpleQueue

from controller.apps.app import App

log = logging.getLogger(__name__)

MAX_WAITING = 10_000  # calls; further packets and digests are dropped
REPEAT_SECONDS = 10.0  # the same complaint is logged only so often


class Worker:
    def __init__(self, app: App) -> None:
        self._app = app
        self._calls: SimpleQueue[tuple[str | None, tuple[object, ...], Future[object]]] = SimpleQueue()
        self._complaints: dict[Hashable, float] = {}
        self.call("on_start")

    def start(self) -> None:
        """Until now, calls only wait. The thread is a daemon, so that the controller can stop while one is stuck."""
        threading.Thread(target=self._work, name="app", daemon=True).start()

    @property
    def backlogged(self) -> bool:
        return self._calls.qsize() >= MAX_WAITING

    def defines(self, method: str) -> bool:
        return getattr(type(self._app), method) is not getattr(App, method)

    def call(self, method: str | None, *arguments: object) -> Future[object]:
        """The result is None if the method raises. Cancelling it skips a call that has not begun.

        With no method, it only tells when the calls before it are done.
        """
        result: Future[object] = Future()
        self._calls.put((method, arguments, result))
        return result

    def offer(self, method: str, *arguments: object) -> None:
        """For what hosts can cause without limit."""
        if not self.backlogged:
            self.call(method, *arguments)
        elif self.may_complain("backlog"):
            log.warning("the app is %d calls behind, so packets and digests for it are dropped", MAX_WAITING)

    def may_complain(self, topic: Hashable) -> bool:
        now = time.monotonic()
        if due := now >= self._complaints.get(topic, now):
            self._complaints[topic] = now + REPEAT_SECONDS
        return due

    def _work(self) -> None:
        while True:
            method, arguments, result = self._calls.get()
            if result.set_running_or_notify_cancel():
                result.set_result(method and self._invoke(method, arguments))

    def _invoke(self, method: str, arguments: tuple[object, ...]) -> object:
        try:
            return getattr(self._app, method)(*arguments)
        except BaseException as error:
            trace = error.__traceback__ and error.__traceback__.tb_next  # from the app's own method on
            if self.may_complain((method, type(error), *(line for _, line in traceback.walk_tb(trace)))):
                message = "the app's %s raised %s: %s; forwarding goes on"
                log.error(message, method, type(error).__name__, error, exc_info=(type(error), error, trace))
            return None
