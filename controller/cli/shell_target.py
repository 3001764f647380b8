"""For `make shell`: prints the options with which p4runtime-shell reaches a switch."""

import os
import sys

from controller.cli.client import DEFAULT_API, Api
from topo.errors import HitlessError, unknown
from topo.formats.inventory import read_inventory


def options(inventory: str, switch: str) -> str:
    """Without an inventory, the running controller is asked."""
    if inventory := inventory or os.environ.get("HITLESS_INVENTORY", ""):
        devices = {name: (d.address, d.device_id) for name, d in read_inventory(inventory).switches.items()}
    else:
        rows = Api(os.environ.get("HITLESS_API", DEFAULT_API)).get("/v1/switches")
        devices = {row["name"]: (row["address"], row["device_id"]) for row in rows}
    if switch and switch not in devices:
        raise unknown("switch", switch, devices)
    return "--grpc-addr {} --device-id {}".format(*devices[switch or next(iter(devices))])


if __name__ == "__main__":
    try:
        print(options(*sys.argv[1:]))
    except HitlessError as error:
        sys.exit(f"error: {error}")
