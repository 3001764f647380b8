"""Fixed forwarding with no tables and no controller, so that a failure in these tests is the lab's."""

import asyncio
import json
from contextlib import asynccontextmanager

import grpc
import networkx
from finsy.proto import p4r, p4r_grpc

from topo.graph import Link, Switch, Topology
from topo.lab import open_network
from topo.wiring import wire

STANDARD_METADATA = {
    **{"ingress_port": 9, "egress_spec": 9, "egress_port": 9, "instance_type": 32, "packet_length": 32},
    **{"enq_timestamp": 32, "enq_qdepth": 19, "deq_timedelta": 32, "deq_qdepth": 19, "ingress_global_timestamp": 48},
    **{"egress_global_timestamp": 48, "mcast_grp": 16, "egress_rid": 16, "checksum_error": 1, "parser_error": 32},
    **{"priority": 3, "_padding": 3},
}
# The first 42 bytes of a frame, with the last byte of the address that IPv4 or ARP asks for.
FRAME = {"macs": 96, "type": 16, "to_ip": 152, "ip": 8, "to_arp": 56, "arp": 8}


def line(*links, names=None):
    """Switches in a row with a host each; every link is a dict of its `mbps` and `delay_ms`."""
    names = names or [f"s{number + 1}" for number in range(len(links) + 1)]
    joined = [Link(a, b, **link) for a, b, link in zip(names, names[1:], links, strict=False)]
    return wire(Topology("line", {name: Switch(name) for name in names}, joined))


def frame_to(number, size=60, kind="88b5"):
    """A frame that goes to the host whose address ends in `number`, and that no host answers."""
    start = bytes.fromhex("0200000000aa0200000000bb" + kind)
    return start.ljust(33, b"\x07") + bytes([number]).ljust(size - 33, b"\x09")


@asynccontextmanager
async def forwarding(topology, backend, **options):
    async with open_network(topology, backend, **options) as net:
        await program(net)
        yield net


async def program(net, hosts=None, depths=False):
    """Gives every switch a pipeline that knows the way to each host."""
    graph = networkx.Graph()
    graph.add_nodes_from(net.topology.switches)
    for link in net.topology.links:
        graph.add_edge(link.a, link.b, ports={link.a: link.a_port, link.b: link.b_port})
    ports = {name: {} for name in graph}
    for host in hosts or net.topology.hosts:
        for name, path in networkx.shortest_path(graph, target=host.switch).items():
            port = graph.edges[path[:2]]["ports"][name] if len(path) > 1 else host.port
            ports[name][int(host.ip.split(".")[3])] = port
    await asyncio.gather(
        *(_push(device, pipeline_for(ports[name], depths)) for name, device in net.inventory.switches.items())
    )


async def _push(device, pipeline):
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    async with grpc.aio.insecure_channel(device.address, options) as channel:
        stub, who = p4r_grpc.P4RuntimeStub(channel), {"device_id": device.device_id, "election_id": {"low": 1}}
        stream = stub.StreamChannel()
        await stream.write(p4r.StreamMessageRequest(arbitration=who))
        await stream.read()
        config = {"p4info": {"pkg_info": {"arch": "v1model"}}, "p4_device_config": json.dumps(pipeline).encode()}
        request = p4r.SetForwardingPipelineConfigRequest(action="VERIFY_AND_COMMIT", config=config, **who)
        await stub.SetForwardingPipelineConfig(request, timeout=60)
        await stream.done_writing()
        await stream.read()  # the end of the stream, after which the election id is free again


def pipeline_for(ports, depths=False):
    """BMv2 JSON whose routing table is one large number: byte N of it is the port towards host N.

    With `depths`, the 42nd byte of a frame becomes the depth of the queue that it found.
    """
    packed = sum(port << 8 * number for number, port in ports.items())

    def field(name):
        return {"type": "field", "value": ["frame", name]}

    def number(value):
        return {"type": "hexstr", "value": hex(value)}

    def op(name, left, right):
        return {"type": "expression", "value": {"op": name, "left": left, "right": right}}

    def action(index, name):
        port = op("&", op(">>", number(packed), op("*", field(name), number(8))), number(255))
        target = {"type": "field", "value": ["standard_metadata", "egress_spec"]}
        assign = {"op": "assign", "parameters": [target, {"type": "expression", "value": port}]}
        return {"name": name, "id": index, "runtime_data": [], "primitives": [assign]}

    def table(index, name):
        default = {"action_id": index, "action_const": True, "action_data": [], "action_entry_const": True}
        return {
            **{"name": name, "id": index, "key": [], "match_type": "exact", "type": "simple", "max_size": 1},
            **{"with_counters": False, "support_timeout": False, "direct_meters": None, "default_entry": default},
            **{"action_ids": [index], "actions": [name], "base_default_next": None, "next_tables": {name: None}},
        }

    def control(index, name, first, tables, conditionals):
        parts = {"tables": tables, "action_profiles": [], "conditionals": conditionals}
        return {"name": name, "id": index, "init_table": first, **parts}

    found = {"type": "field", "value": ["standard_metadata", "enq_qdepth"]}
    note_depth = {
        **action(2, "arp"),
        "name": "depth",
        "primitives": [{"op": "assign", "parameters": [field("arp"), found]}],
    }
    queueing = ("enq_timestamp", "enq_qdepth", "deq_timedelta", "deq_qdepth")
    layouts = {"standard_metadata": STANDARD_METADATA, "frame": FRAME}
    is_arp = {"name": "is_arp", "id": 0, "expression": op("==", field("type"), number(0x806))}
    extract = {"op": "extract", "parameters": [{"type": "regular", "value": "frame"}]}
    accept = {"type": "default", "value": None, "mask": None, "next_state": None}
    state = {"name": "start", "id": 0, "parser_ops": [extract], "transitions": [accept], "transition_key": []}
    errors = ["NoError", "PacketTooShort", "NoMatch", "StackOutOfBounds", "HeaderTooShort", "ParserTimeout"]
    unused = "header_stacks field_lists meter_arrays counter_arrays register_arrays calculations learn_lists checksums"
    return {
        "__meta__": {"version": [2, 23]},
        "header_types": [
            {"name": name, "id": index, "fields": [[key, bits, False] for key, bits in fields.items()]}
            for index, (name, fields) in enumerate(layouts.items())
        ],
        "headers": [
            {"name": name, "id": index, "header_type": name, "metadata": name != "frame", "pi_omit": True}
            for index, name in enumerate(layouts)
        ],
        "errors": [[name, code] for code, name in enumerate(errors)],
        "parsers": [{"name": "parser", "id": 0, "init_state": "start", "parse_states": [state]}],
        "deparsers": [{"name": "deparser", "id": 0, "order": ["frame"]}],
        "actions": [action(0, "ip"), action(1, "arp"), note_depth],
        "field_aliases": [[f"queueing_metadata.{key}", ["standard_metadata", key]] for key in queueing],
        "pipelines": [
            control(
                0,
                "ingress",
                "is_arp",
                [table(0, "ip"), table(1, "arp")],
                [{**is_arp, "true_next": "arp", "false_next": "ip"}],
            ),
            control(1, "egress", "depth", [table(2, "depth")], []) if depths else control(1, "egress", None, [], []),
        ],
        **{key: [] for key in unused.split()},
    }
