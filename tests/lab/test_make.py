"""What `make` does with a Python that will not do. The Pythons here are scripts that give the real ones' answers."""

import shutil
import subprocess

import pytest

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="needs make")

PYTHON = """#!/bin/sh
case "$*" in
*version_info*) echo {version};;
*ensurepip*) {venv} && echo yes;;
"-m venv"*)
    for folder; do [ "$folder" = --clear ] && rm -rf .venv; done
    mkdir -p $folder/bin; cp -n "$0" $folder/bin/python
    printf '#!/bin/sh\\n' > $folder/bin/pip
    printf '#!/bin/sh\\n.venv/bin/python -c version_info\\n' > $folder/bin/hitless
    chmod +x $folder/bin/*;;
esac
"""


def test_an_unfit_python_is_named_in_one_line_and_the_next_try_works(pytestconfig, tmp_path):
    for name in ("Makefile", "requirements.txt", "pyproject.toml"):
        shutil.copy(pytestconfig.rootpath / name, tmp_path)
    for name, version, venv in [("old", "3.10", "true"), ("bare", "3.12", "false"), ("good", "3.14", "true")]:
        (tmp_path / name).write_text(PYTHON.format(version=version, venv=venv))
        (tmp_path / name).chmod(0o755)
    subprocess.run(["./old", "-m", "venv", ".venv"], cwd=tmp_path, check=True)  # as an earlier try may have left it

    def make(python):
        command = ["make", "demo", f"PYTHON=./{python}"]
        return subprocess.run(command, cwd=tmp_path, env={"PATH": "/usr/bin:/bin"}, capture_output=True, text=True)

    for python, advice in [("old", "make demo PYTHON="), ("absent", "make demo PYTHON="), ("bare", "python3.12-venv")]:
        done = make(python)
        [said] = (done.stdout + done.stderr).splitlines()
        assert done.returncode and advice in said
    assert make("good").stdout.endswith("3.14\n")
    (tmp_path / "requirements.txt").touch()
    assert make("old").stdout.endswith("3.14\n")  # a working environment is kept
