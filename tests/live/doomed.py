"""`hitless`, with a fuse: it kills itself just before or after the Nth write of an update.

The file that FUSE names says "N before" or "N after".
"""

import os
import signal
from pathlib import Path

from controller.cli.main import main
from controller.p4rt.session import Session

fuse, write, writes = Path(os.environ["FUSE"]), Session.write, 0


def burn(number, moment):
    if fuse.exists() and fuse.read_text() == f"{number} {moment}":
        fuse.unlink()
        os.kill(os.getpid(), signal.SIGKILL)


async def counted_write(session, updates):
    global writes
    number = writes = writes + 1 if fuse.exists() else 0
    burn(number, "before")
    statuses = await write(session, updates)
    burn(number, "after")
    return statuses


Session.write = counted_write
main()
