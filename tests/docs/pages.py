"""Runs a page of the manual as its reader would: each block in turn, in one folder, and sees the output that it shows.

    ```python file=topo.py    is saved under that name, in any language; with `append=` it is added to the file's end
    ```diff file=mine.p4      changes that file; the lines without a + must be found in it once
    ```console                has commands after `$ ` or `mininet> `, each followed by its output
    ```console slow           is the same, but takes minutes, and so is run only under `--full`
    ```text                   is not run, and so must not hold commands

A `$` command that is followed by a `mininet>` one opens a lab, which lasts until `mininet> exit` or the page's end.
Meanwhile `$` commands run beside it, as in a second terminal. Each line that is shown must be printed, in that
order. Numbers may differ, except for 0 and those within names and addresses, and `...` stands for any text.
"""

import os
import re
import shlex
import socket
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^( *)```(\S*) *(.*)\n((?:.*\n)*?)\1```$", re.MULTILINE)
NUMBER = re.compile(r"(?<![\w.:/-])(?!0(?![\d.]))\d+(?:\.\d+)?(?:e-\d+)?(?![\d:/]|\.\d)")
MARK = "=== step "

EDIT = """
import sys
path, old, new = sys.argv[1:]
text = open(path).read()
assert text.count(old) == 1, f"{path} has these lines {text.count(old)} times:\\n{old}"
open(path, "w").write(text.replace(old, new))
"""


@dataclass
class Step:
    command: str
    at_prompt: bool = False
    shown: list[str] = field(default_factory=list)
    title: str = ""

    @property
    def may_fail(self):
        return any(re.match(r"error:|FAILED|unsafe", line) for line in self.shown)


def steps_of(text, full=False):
    steps = []
    for indent, language, info, body in BLOCK.findall(text):
        lines = [line.removeprefix(indent) for line in body.splitlines(keepends=True)]
        how, _, name = info.partition("=")
        if how == "slow" and not full:
            continue
        if language == "console":
            for line in "".join(lines).replace("\\\n", "").splitlines():
                if typed := re.match(r"(\$|mininet>) (.*)", line):
                    steps.append(Step(typed[2], at_prompt=typed[1] != "$"))
                else:
                    steps[-1].shown.append(line)
        elif language == "diff" and how == "file":
            old, new = ("".join(line[1:] or "\n" for line in lines if line[0] != other) for other in "+-")
            steps.append(Step(shlex.join([sys.executable, "-c", EDIT, name, old, new]), title=f"changing {name}"))
        elif how in ("file", "append"):
            arrow = ">" if how == "file" else ">>"
            steps.append(Step(f"printf %s {shlex.quote(''.join(lines))} {arrow} {name}", title=f"saving {name}"))
        else:
            assert language in ("text", "mermaid"), f"this block is neither run nor saved:\n{body}"
            assert not re.search(r"^(\$|mininet>) ", body, re.MULTILINE), f"these commands are not run:\n{body}"
    return steps


def needs_root(steps):
    return any(step.command.startswith("sudo ") for step in steps)


def needs_p4c(steps):
    return any(step.title.endswith(".p4") for step in steps)


def _script(steps, scratch):
    """A lab gets its commands on standard input, and runs those of the second terminal with `sh`."""
    lines, typed = [], None
    for index, step in enumerate(steps):
        mark = f"echo; echo {MARK}{index}"
        checked = f"{mark}\n{{ {step.command}\n}} || echo '*** it exited with' $?"
        if typed is None and steps[index + 1 :] and steps[index + 1].at_prompt:
            lines.append(checked.replace("\n}", f"\n}} < {(typed := scratch / f'lab{index}')}"))
        elif typed is None:
            lines.append(checked)
        else:
            (beside := scratch / f"step{index}").write_text(checked)
            with typed.open("a") as file:
                file.write(f"sh {mark}\n{step.command}\n" if step.at_prompt else f"sh bash {beside} < /dev/null\n")
            typed = None if step.command == "exit" else typed
    return "\n".join(lines)


def _pattern(line):
    pieces = (r"[\d.e-]+".join(map(re.escape, NUMBER.split(piece))) for piece in " ".join(line.split()).split("..."))
    return ".*".join(pieces)


def run(steps, folder):
    """The reader's folder has `examples`, as a checkout does. The tests are root already where a page says sudo."""
    (scratch := folder / "scratch").mkdir()
    (work := folder / "work").mkdir()
    subprocess.run(["cp", "-r", ROOT / "examples", work], check=True)
    (scratch / "sudo").write_text('#!/bin/sh\nexec "$@"\n')
    (scratch / "sudo").chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        api = f"127.0.0.1:{probe.getsockname()[1]}"
    path = os.pathsep.join([str(scratch), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "HITLESS_API": api, "PYTHONUNBUFFERED": "1", "COLUMNS": "200"}
    script = _script(steps, scratch).replace("127.0.0.1:8420", api)
    for beside in [*scratch.glob("lab*"), *scratch.glob("step*")]:
        beside.write_text(beside.read_text().replace("127.0.0.1:8420", api))
    said = subprocess.run(
        ["bash", "-c", script],
        cwd=work,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    ).stdout.replace(api, "127.0.0.1:8420")
    outputs = dict(re.findall(rf"^{MARK}(\d+)\s*?\n(.*?)(?=^{MARK}|\Z)", said, re.MULTILINE | re.DOTALL))
    expects_failure = any(step.may_fail for step in steps)
    for index, step in enumerate(steps):
        name, output = step.title or f"`{step.command}`", outputs.get(str(index))
        assert output is not None, f"{name} was never reached:\n{said[-3000:]}"
        ends_a_lab = step.command == "exit" or (index == len(steps) - 1 and any(each.at_prompt for each in steps))
        if ends_a_lab and expects_failure:  # a lab that reads its commands exits with 1 if any of them has failed
            output = re.sub(r"\*\*\* it exited with 1\s*\Z", "", output)
        assert "Traceback" not in output, f"{name}:\n{output}"
        assert step.may_fail or not re.search(r"^\*\*\* .*exited with", output, re.MULTILINE), f"{name}:\n{output}"
        printed = iter(" ".join(line.split()) for line in output.splitlines())
        for line in step.shown:
            if line.strip() not in ("", "..."):
                found = any(re.fullmatch(_pattern(line), each) for each in printed)
                assert found, f"{name} did not print\n{line}\nbut\n{output}"
