"""What can be chosen about a controller."""

from dataclasses import dataclass

from topo.errors import unknown

# For each mode of path setup: how ARP travels, and how the first packets of a flow do. See controller/setup/modes.py.
MODES = {
    "relay": ("proxy", "relay"),
    "zhpro": ("zero-hop", "rules-first"),
    "hop-by-hop": ("hop-by-hop", "hop-by-hop"),
    "zero-hop-only": ("zero-hop", "hop-by-hop"),
    "parallel-only": ("hop-by-hop", "rules-first"),
}
FAILOVER_SECONDS = 0.025


@dataclass
class Settings:
    """Times are in seconds. Those for polling are for a small network, and stretch with its size."""

    setup: str = "relay"
    idle_timeout: float = 300.0
    host_age: float = 30.0
    heartbeat_interval: float = 0.3
    poll_interval: float = 1.0
    audit_interval: float = 10.0
    rebalance_above: float | None = None
    failover: float | None = FAILOVER_SECONDS  # how long a switch waits before it takes a bypass; None is never
    seed: int | None = None  # for simulations only: it makes the secrets of probes and markers predictable

    def __post_init__(self) -> None:
        if self.setup not in MODES:
            raise unknown("setup mode", self.setup, MODES)
