import gc
import sys

import pytest


@pytest.fixture(autouse=True)
def untuned():
    """Benchmarks tune the process as `hitless run` does."""
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    yield
    sys.setswitchinterval(interval)
    gc.set_threshold(*thresholds)
