"""`hitless`, with a fuse: it kills itself just before or after the Nth write of an update.

The file that FUSE names says "N before" or "N after". Counting begins with the first step, when the update is stored.
"""

import os
import signal
from pathlib import Path

from controller.cli.main import main
from controller.p4rt.session import Session
from controller.update.rollout import Rollout

fuse, write, run = Path(os.environ["FUSE"]), Session.write, Rollout.run
lit, writes = False, 0


def burn(number, moment):
    if fuse.exists() and fuse.read_text() == f"{number} {moment}":
        fuse.unlink()
        os.kill(os.getpid(), signal.SIGKILL)


async def lighting_run(*arguments, **options):
    global lit
    lit = fuse.exists()
    return await run(*arguments, **options)


async def counted_write(session, updates):
    global writes
    number = writes = writes + 1 if lit else 0
    burn(number, "before")
    statuses = await write(session, updates)
    burn(number, "after")
    return statuses


Session.write, Rollout.run = counted_write, lighting_run
main()
