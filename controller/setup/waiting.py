"""Bounds the packets that wait in the controller, for a host or for a path."""

from collections.abc import Hashable
from typing import Generic, TypeVar

MAX_WAITING_PACKETS = 4096

T = TypeVar("T")


class Queues(Generic[T]):
    def __init__(self) -> None:
        self.by_key: dict[Hashable, list[T]] = {}
        self._total = 0

    def add(self, key: Hashable, packet: T) -> bool:
        """No one queue may take more than half of what is left, so a flood to one address starves no other."""
        queue = self.by_key.setdefault(key, [])
        if fits := len(queue) < MAX_WAITING_PACKETS - self._total:
            queue.append(packet)
            self._total += 1
        return fits

    def take(self, key: Hashable) -> list[T]:
        queue = self.by_key.pop(key, [])
        self._total -= len(queue)
        return queue
