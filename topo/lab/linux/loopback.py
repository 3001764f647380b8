"""BMv2 has no option for the address of its Thrift server, which listens on every interface."""

import ctypes
import os
import socket
from contextlib import suppress

_PIDFD_GETFD = 438  # since Linux 5.6, on every architecture


def keep_to_loopback(pid: int, port: int) -> bool:
    """Binds a child's listening socket to the loopback interface. False if the kernel does not allow that."""
    with suppress(OSError), open(os.pidfd_open(pid), "rb", 0) as process:
        for number in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                if not os.readlink(f"/proc/{pid}/fd/{number}").startswith("socket:"):
                    continue
                if (copy := ctypes.CDLL(None).syscall(_PIDFD_GETFD, process.fileno(), int(number), 0)) < 0:
                    continue
                with socket.socket(fileno=copy) as server:
                    listens = server.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
                    if listens and server.family != socket.AF_UNIX and server.getsockname()[1] == port:
                        server.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
                        return True
    return False
