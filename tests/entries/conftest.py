import shutil
from pathlib import Path

import pytest

from controller.p4rt.pipeline import Pipeline
from controller.p4rt.program import Program


@pytest.fixture(scope="session")
def hooked():
    if not shutil.which("p4c-bm2-ss"):
        pytest.skip("p4c-bm2-ss is not on PATH")
    return Pipeline(Path(__file__).with_name("hooked.p4"))


@pytest.fixture(scope="session")
def commanded():
    """The path of its build."""
    if not shutil.which("p4c-bm2-ss"):
        pytest.skip("p4c-bm2-ss is not on PATH")
    return Program(Path(__file__).with_name("commanded.p4")).path
