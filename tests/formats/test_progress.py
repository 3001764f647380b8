import os
import pty
import subprocess
import sys
from contextlib import suppress

# The job lasts until the bar has been drawn, so nothing here depends on the machine's speed.
JOB = """
import logging, sys, threading
from rich.progress import Progress
from controller.cli import bars
from topo.progress import track

logging.basicConfig(format="warning: %(message)s")
bars.QUIET_SECONDS, drawn, refresh = 0, threading.Semaphore(0), Progress.refresh
Progress.refresh = lambda bar: (refresh(bar), bar.tasks[0].completed == 1 and drawn.release())
with bars.progress_bar("working"):
    for number in track(range(4), "counting"):
        if number == 1:
            assert not sys.__stderr__.isatty() or drawn.acquire(timeout=60)
            logging.warning("midway")
print("result")
"""


def test_a_bar_on_a_terminal_and_none_in_a_pipe():
    command, environment = [sys.executable, "-c", JOB], os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    piped = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (piped.stdout, piped.stderr) == ("result\n", "warning: midway\n")

    screen, terminal = pty.openpty()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as job:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # which is how a terminal says that its program has ended
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert job.stdout.read() == b"result\n"
    assert b"counting" in shown and b"25%" in shown
    assert b"\x1b[2Kwarning: midway" in shown  # on a line that was first cleared of the bar
