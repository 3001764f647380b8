"""What the BMv2 on PATH was built with. Builds of one version differ, so the program itself is asked."""

import os
import subprocess
from dataclasses import dataclass

from topo.errors import HitlessError
from topo.lab.backends import BMV2

SLOW_BUILD = (
    "this BMv2 was built with logging macros, which slow every packet even while nothing is logged; "
    "for speed, build it with -DENABLE_LOGGING_MACROS=OFF"
)


@dataclass(frozen=True, slots=True)
class Build:
    version: str
    thrift: bool
    logging: bool  # it has the macros that trace a packet


def inspect_build() -> Build:
    version = _ask("--version")
    if version.returncode:
        raise HitlessError(f"{BMV2} does not run: {version.stdout.strip()[-400:] or 'it printed nothing'}")
    usage = _ask("--help").stdout
    # A build without the macros warns when it is asked to trace. The bad --pcap ends it before it opens anything.
    tracing = _ask("--no-p4", "--log-console", "--log-level", "trace", f"--pcap={os.devnull}").stdout
    return Build(
        version.stdout.strip(),
        thrift="--thrift-port" in usage,
        logging="disabled logging macros" not in tracing,
    )


def _ask(*arguments: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            [BMV2, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            text=True,
            timeout=30,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise HitlessError(f"{BMV2} does not run: {error}") from None
