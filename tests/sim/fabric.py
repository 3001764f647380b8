"""All that the judge knows of the P4 program: three tables by name, their ports, and the mark of a bypass."""

from collections import Counter
from typing import NamedTuple


class Tables(NamedTuple):
    routes: Counter  # how many entries forward to each port
    admitted: Counter  # how many flows may enter by each port
    limits: dict  # Mb/s, by the port that a throttled flow enters by
    holds: int


def on_bypass(frame):
    return frame[0] & 15 == 7


def read(switch):
    """The tables of an embedded switch, which is None while it is stopped."""
    routes, admitted, limits, holds = Counter(), Counter(), {}, 0
    device = switch and switch.device
    for table in device.pipeline.tables.values() if device else ():
        name = table.name.rpartition(".")[2]
        for entry in device.state.tables[table.spec.index].entries.values():
            if name == "holds":
                holds += 1
            elif name == "routes":
                routes[entry.call.arguments[0]] += 1
            elif name == "sources":
                port = entry.match.fields[[field.name for field in table.fields].index("port")][0]
                admitted[port] += 1
                if table.actions_by_json_id[entry.call.action].name.endswith("throttle"):
                    limits[port] = entry.meter.pir * 8e-6
    return Tables(routes, admitted, limits, holds)
