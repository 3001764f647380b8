"""Students call their files topo.py and controller.py, as Hitless calls two of its packages."""

import os
import subprocess
import sys

import pytest


@pytest.fixture
def python(tmp_path):
    (tmp_path / "topo.py").write_text("print('ran topo.py')\nclass Mine: switches = 3\n")
    (tmp_path / "controller.py").write_text("raise SystemExit('ran controller.py')\n")

    def run(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
        command = [sys.executable, *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)

    return run


def test_the_command_works_beside_them(python):
    done = python("-m", "hitless", "topo", "ring:3")
    assert (done.returncode, done.stderr) == (0, "")
    assert "s1, s2, s3" in done.stdout and "ran" not in done.stdout


def test_a_lab_and_its_processes_work_beside_them_and_end_with_the_script(python):
    done = python("-c", "import hitless; lab = hitless.Lab('linear:2'); print(lab.pingall())")
    assert (done.returncode, done.stdout, done.stderr) == (0, "[]\n", "")


def test_the_users_module_can_be_imported_afterwards(python):
    done = python("-c", "import hitless, topo; from topo import Mine; print(Mine.switches, topo.Mine is Mine)")
    assert (done.stdout, done.stderr) == ("ran topo.py\n3 True\n", "")


def test_a_module_that_is_already_imported_is_named(python, tmp_path):
    said = python("-c", "import topo, hitless").stderr.splitlines()[-1]
    assert f"'topo' ({tmp_path / 'topo.py'}) is already imported" in said and "import hitless before it" in said
