"""The controller's recent log messages, for /v1/events."""

import itertools
import logging
from collections import deque
from typing import Any

KEPT = 200


class Events(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.recent: deque[dict[str, Any]] = deque(maxlen=KEPT)
        self._numbers = itertools.count(1)

    def emit(self, record: logging.LogRecord) -> None:
        event = {"time": record.created, "level": record.levelname.lower(), "message": record.getMessage()}
        self.recent.append({"id": next(self._numbers), **event})
