import asyncio
import os
import pty
import secrets
import select
import shutil
import subprocess
import sys
import time

import pytest

from tests.lab.static import forwarding, line
from tests.lab.watching import asleep, until
from topo.lab import best_backend, why_unavailable

pytestmark = pytest.mark.skipif(bool(why_unavailable("embedded")), reason=str(why_unavailable("embedded")))

AT_THE_PROMPT = """
import asyncio
from tests.lab.static import forwarding, line
from topo.lab import best_backend

async def main():
    async with forwarding(line({}), best_backend()) as net:
        print("status", await net.prompt({}))
        print("still up:", await net.pingall() == [])

asyncio.run(main())
"""


async def test_a_script_has_an_exit_status(tmp_path, capfd):
    async with forwarding(line({}, names=["s1", "São Paulo"]), best_backend()) as net:

        async def script(text):
            (tmp_path / "script").write_text(text)
            status = await net.prompt({"GREETING": "olá"}, tmp_path / "script")
            return status, "".join(capfd.readouterr())

        status, said = await script("# fine\npingall  # too\nsh echo $GREETING '#1'\nh1 echo to h2\nexit\nsh false")
        assert status == 0
        assert "0% dropped (2/2 received)\nolá #1\nto 10.0.0.2\n" in said

        status, said = await script("link s1 São Paulo down\nlinks\npingall 0.05\nlink São Paulo s1 up")
        assert status == 1
        assert "(down)" in said and "h1 -> X" in said
        assert await net.pingall() == []

        for failing in (
            "sh exit 3",
            "h1 false",
            "pingal",
            "link s1 s7 down",
            "py 1/0",
            "iperf h1",
            "source absent",
        ):
            status, said = await script(failing)
            assert status == 1, failing
            assert said and "Traceback" not in said

        if shutil.which("iperf"):  # one that the user started must outlive the prompt's
            status, said = await script("h2 iperf -s >/dev/null &\npy net.iperf(seconds=0.2)\nh2 kill -0 $!")
            assert status == 0
            assert "bits/sec" in said


def test_ctrl_c_ends_a_command_and_not_the_lab(pytestconfig, tmp_path):
    mark = secrets.token_hex(8)
    terminal, theirs = pty.openpty()
    lab = subprocess.Popen(
        ["setsid", "--ctty", sys.executable, "-c", AT_THE_PROMPT],
        **dict.fromkeys(["stdin", "stdout", "stderr"], theirs),
        cwd=pytestconfig.rootpath,
        env={**os.environ, "HOME": str(tmp_path), "MARK": mark},
    )
    screen = b""

    def expect(text, then=""):
        nonlocal screen
        deadline = time.monotonic() + 30
        while text.encode() not in screen:
            assert select.select([terminal], [], [], max(0, deadline - time.monotonic()))[0], screen
            screen += os.read(terminal, 4096)
        before, _, screen = screen.partition(text.encode())
        assert b"Traceback" not in before
        if then == "\x03":  # Python misses a signal that comes just before it waits, and a shell one as it forks
            asyncio.run(until(lambda: asleep(mark)))
        os.write(terminal, then.encode())

    try:
        expect("mininet> ", then="\x03")
        expect("Interrupt")
        for runner in ("h1", "sh"):
            expect("mininet> ", then=f"{runner} echo $((40+2)); sleep 100\n")
            expect("42", then="\x03")
        expect("mininet> ", then="\x04")
        expect("status 0")
        expect("still up: True")
        assert lab.wait(30) == 0
    finally:
        lab.kill()
        lab.wait()
        os.close(terminal)
        os.close(theirs)
