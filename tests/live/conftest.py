import logging

import pytest


@pytest.fixture(autouse=True)
def no_tracebacks(caplog):
    """The controller logs its own faults and goes on. A test must not."""
    caplog.set_level(logging.INFO, "controller")
    yield
    assert not [record.getMessage() for record in caplog.get_records("call") if record.exc_info]
