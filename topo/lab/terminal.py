"""The caller's part in a prompt, which itself runs in the lab's process."""

import os
import signal
import sys
import termios
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from topo.lab.processes import end, spawn


@contextmanager
def lend_terminal() -> Iterator[None]:
    """Leaves Ctrl-C to the prompt, and puts the terminal back as it was however the prompt ends."""
    sys.stdout.flush()
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            # Not SIG_IGN, which `sh` commands would inherit.
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, lambda *_: None))
        if os.isatty(0):
            stack.enter_context(suppress(termios.error))  # the terminal may have been closed meanwhile
            stack.callback(termios.tcsetattr, 0, termios.TCSANOW, termios.tcgetattr(0))
        yield


async def run_shell(line: str, env: Mapping[str, str]) -> int:
    """Runs an `sh` command outside the lab's namespaces, where the controller can be reached."""
    stdin = {"stdin": None} if os.isatty(0) else {}  # commands piped to the prompt are not this command's input
    process = await spawn("/bin/sh", "-c", line, env={**os.environ, **env}, start_new_session=False, **stdin)
    try:
        status = await process.wait()
    finally:
        await end(process)
    return status if status >= 0 else 128 - status
