"""What can be chosen about a controller."""

from dataclasses import dataclass

from topo.errors import unknown

# For each mode of path setup: whether ARP is zero-hop, and how the first packets of a flow travel.
MODES = {
    "relay": (True, "relay"),
    "zhpro": (True, "parallel"),
    "hop-by-hop": (False, "hop"),
    "zero-hop-only": (True, "hop"),
    "parallel-only": (False, "parallel"),
}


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
    seed: int | None = None  # for simulations only: it makes the secrets of probes and markers predictable

    def __post_init__(self) -> None:
        if self.setup not in MODES:
            raise unknown("setup mode", self.setup, MODES)
