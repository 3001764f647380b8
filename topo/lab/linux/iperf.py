"""A lab's `net.iperf`. Mininet's own kills the user's other iperfs, needs telnet, and hangs with iperf 2.1."""

import re
import shutil
import signal
import subprocess
import time
from pathlib import Path
from typing import Any

from mininet.log import output

from topo.errors import HitlessError, InputError

PORT = 5099  # leaves iperf's usual port to the user
TIMEOUT = 10.0


def iperf(
    net: Any,
    hosts: Any = None,
    l4Type: str = "TCP",
    udpBw: str = "10M",
    fmt: str | None = None,
    seconds: float = 5,
    port: int = PORT,
) -> list[str]:
    """As Mininet's: the rate that arrived and the one that was sent, and for UDP first the one that was asked for."""
    client, server = hosts or (net.hosts[0], net.hosts[-1])
    if l4Type not in ("TCP", "UDP"):
        raise InputError(f"iperf's l4Type is TCP or UDP, not {l4Type!r}")
    for node in (client, server):
        if node not in net.hosts:
            raise InputError(f"iperf runs between hosts, and {node} is none")
    output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
    udp_rate = udpBw if l4Type == "UDP" else None
    result = [*([udp_rate] if udp_rate else []), *_measure(client, server, udp_rate, seconds, port, fmt)]
    output(f"*** Results: {result}\n")
    return result


def _measure(client: Any, server: Any, udp_rate: str | None, seconds: float, port: int, fmt: str | None) -> list[str]:
    if not shutil.which("iperf"):
        raise HitlessError("iperf is not on PATH: install it with `apt install iperf`")
    common = ["iperf", "-p", str(port), *(["-u"] if udp_rate else []), *(["-f", fmt] if fmt else [])]
    options = {"stdin": subprocess.DEVNULL, "stderr": subprocess.STDOUT, "text": True}
    processes = [server.popen([*common, "-s", "-P", "1"], **options)]
    try:
        sockets = Path(f"/proc/{server.pid}/net", "udp" if udp_rate else "tcp")
        deadline = time.monotonic() + TIMEOUT
        while not re.search(f":{port:04X} 0+:0+ ", sockets.read_text()) and time.monotonic() < deadline:
            time.sleep(0.01)
        rate = ["-b", udp_rate] if udp_rate else []
        processes.append(client.popen([*common, "-c", server.IP(), "-t", str(seconds), *rate], **options))
        said = [processes[1].communicate(timeout=seconds + TIMEOUT)[0]]
        if "/sec" in said[0]:
            said.insert(0, _report(processes[0]))
    except subprocess.TimeoutExpired:
        said = ["no answer"]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    rates = [re.findall(r"[\d.]+ \w+/sec", text) for text in said]
    if not all(rates):
        raise HitlessError(f"iperf from {client} to {server} failed: {said[0].strip()}")
    return [rates[0][-1], rates[1][0]]


def _report(server: "subprocess.Popen[str]") -> str:
    """A server that has missed the end of a lossy stream reports when it is interrupted."""
    try:
        return server.communicate(timeout=TIMEOUT)[0]
    except subprocess.TimeoutExpired:
        server.send_signal(signal.SIGINT)
        return server.communicate(timeout=TIMEOUT)[0]
