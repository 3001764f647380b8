"""`hitless new`, as on a machine with no p4c, BMv2 or Mininet."""

import os
import subprocess
import sys

import pytest

from controller.cli.commands.new import new
from topo.errors import InputError


def test_the_projects_tests_pass_at_once(tmp_path):
    def python(*arguments):
        command, bare = [sys.executable, "-m", *arguments], {**os.environ, "PATH": ""}
        done = subprocess.run(command, cwd=tmp_path, env=bare, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert "mine.p4" in python("hitless", "new", ".")
    assert "3 passed" in python("pytest")


def test_nothing_is_written_over_a_users_file_or_in_a_dry_run(tmp_path):
    (mine := tmp_path / "topo.py").write_text("mine")
    with pytest.raises(InputError, match=r"topo.py exists already"):
        new(tmp_path)
    with pytest.raises(InputError, match=r"topo.py is not a folder"):
        new(mine / "below")
    new(tmp_path / "other", dry_run=True)
    assert list(tmp_path.iterdir()) == [mine] and mine.read_text() == "mine"
