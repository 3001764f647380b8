import pytest

from topo.lab import BACKENDS, why_unavailable


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Runs a test once on each backend that this machine has."""
    if reason := why_unavailable(request.param):
        pytest.skip(reason)
    return request.param
