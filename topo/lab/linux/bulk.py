"""A TCP connection between two Linux hosts that sends as fast as it can, and checks what arrives."""

import contextlib
import random
import socket
import struct
import threading

from topo.errors import HitlessError
from topo.lab.linux.host import LinuxHost
from topo.lab.linux.namespaces import inside
from topo.lab.traffic import Transfer

_BLOCK = random.Random(0).randbytes(16381)  # a prime, so that a displaced segment shows
_NO_LINGER = struct.pack("ii", 1, 0)  # a socket that is closed drops what it has not sent


class BulkTransfer:
    def __init__(self, src: LinuxHost, dst: LinuxHost, congestion_control: str | None) -> None:
        with inside(src.pid):
            self._client = socket.socket()
        with inside(dst.pid):
            self._server = socket.create_server(("", 0))
        self._sockets = [self._client, self._server]
        self._received, self._broken = 0, False
        try:
            if congestion_control:
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion_control.encode())
        except OSError:
            self.close()
            raise HitlessError(f"this kernel's TCP has no congestion control named {congestion_control}") from None
        threading.Thread(target=self._send, args=[(dst.ip, self._server.getsockname()[1])], daemon=True).start()
        threading.Thread(target=self._receive, daemon=True).start()

    def peek(self) -> Transfer:
        return Transfer(self._received, self._broken)

    def close(self) -> None:
        for sock in self._sockets:
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
                sock.shutdown(socket.SHUT_RDWR)
            sock.close()

    def _send(self, address: tuple[str, int]) -> None:
        with contextlib.suppress(OSError):
            self._client.connect(address)
            while True:
                self._client.sendall(_BLOCK * 8)
        self._broken = True

    def _receive(self) -> None:
        with contextlib.suppress(OSError):
            self._sockets.append(connection := self._server.accept()[0])
            while connection.recv(len(_BLOCK), socket.MSG_WAITALL) == _BLOCK:
                self._received += len(_BLOCK)
        self._broken = True
