import shutil
from pathlib import Path

import pytest

from controller.p4rt.pipeline import Pipeline


@pytest.fixture(scope="session")
def hooked():
    if not shutil.which("p4c-bm2-ss"):
        pytest.skip("p4c-bm2-ss is not on PATH")
    return Pipeline(Path(__file__).with_name("hooked.p4"))
