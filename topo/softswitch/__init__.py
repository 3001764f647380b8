"""The embedded switch: runs p4c's BMv2 JSON and serves P4Runtime, as simple_switch_grpc does."""

from topo.softswitch.switch import ServerTls, SoftSwitch

__all__ = ["ServerTls", "SoftSwitch"]
