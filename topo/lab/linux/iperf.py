"""The prompt's `iperf`. Mininet's own kills every iperf on the machine, and needs telnet."""

import re
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

from topo.errors import HitlessError

PORT = 5099  # leaves iperf's usual port to the user
PATIENCE = 10.0


def measure(client: Any, server: Any, udp_rate: str | None, seconds: float) -> str:
    """The rate that arrived, as iperf words it."""
    if not shutil.which("iperf"):
        raise HitlessError("iperf is not on PATH: install it with `apt install iperf`")
    common = ["iperf", "-p", str(PORT), *(["-u"] if udp_rate else [])]
    options = {"stdin": subprocess.DEVNULL, "stderr": subprocess.STDOUT, "text": True}
    processes = [server.popen([*common, "-s", "-P", "1"], **options)]
    try:
        sockets = Path(f"/proc/{server.pid}/net", "udp" if udp_rate else "tcp")
        deadline = time.monotonic() + PATIENCE
        while not re.search(f":{PORT:04X} 0+:0+ ", sockets.read_text()) and time.monotonic() < deadline:
            time.sleep(0.01)
        rate = ["-b", udp_rate] if udp_rate else []
        processes.append(client.popen([*common, "-c", server.IP(), "-t", str(seconds), *rate], **options))
        said = processes[1].communicate(timeout=seconds + PATIENCE)[0]
        if "bits/sec" in said:
            said = processes[0].communicate(timeout=PATIENCE)[0]
    except subprocess.TimeoutExpired:
        said = "no answer"
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    if not (rates := re.findall(r"[\d.]+ \w?bits/sec", said)):
        raise HitlessError(f"iperf from {client} to {server} failed: {said.strip()}")
    return str(rates[-1])
