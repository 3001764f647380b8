import asyncio
import inspect

import pytest

from bench.machine import Processors
from tests.overload import LOSS_OR_TIME
from topo.lab import BACKENDS, why_unavailable


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the long forms of the live tests")


class Overloaded(Exception):
    """An assertion on loss or time failed while the machine was short of processor time. Only this is tried again."""


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    processors = Processors()
    try:
        return (yield)
    except AssertionError as error:
        stolen, contended = processors.stolen, processors.contended
        if str(error).startswith(LOSS_OR_TIME) and (stolen > 0.02 or contended > 0.1):
            raise Overloaded(f"{stolen:.0%} of the time was stolen, and threads waited for {contended:.0%}") from error
        raise


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs `async def` tests, each on a loop of its own."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    asyncio.run(asyncio.wait_for(test(**arguments), None if pyfuncitem.config.getoption("full") else 180))
    return True


@pytest.fixture
def full(request):
    return request.config.getoption("full")


def available(backend):
    if reason := why_unavailable(backend):
        pytest.skip(reason)
    return backend


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Runs a test once on each backend that this machine has."""
    return available(request.param)


@pytest.fixture(params=["memory", "bmv2"])
def switch(request):
    """Runs a test once on the embedded switch, and once on BMv2 if this machine has it."""
    return available(request.param)
