"""A controller that knows only Thrift and nanomsg, for a switch that runs the tour program with a CPU link."""

import io
import json
import select
import socket
import struct
from pathlib import Path

import thriftpy2
from thriftpy2.protocol import TBinaryProtocolFactory, TMultiplexedProtocolFactory
from thriftpy2.rpc import make_client

CALLS = """
struct Info { 1: i64 device_id, 2: i32 thrift_port, 3: optional string notifications_socket }
service Standard {
    Info bm_mgmt_get_info()
    void bm_learning_ack_buffer(1: i32 context, 2: i32 list_id, 3: i64 buffer_id)
    list<i64> bm_register_read_all(1: i32 context, 2: string name)
}
"""


def main():
    service = thriftpy2.load_fp(io.StringIO(CALLS), "calls_thrift").Standard
    protocol = TMultiplexedProtocolFactory(TBinaryProtocolFactory(), "standard")
    switch = make_client(service, "127.0.0.1", 9090, proto_factory=protocol, timeout=30_000)
    host, _, port = switch.bm_mgmt_get_info().notifications_socket.removeprefix("tcp://").partition(":")
    subscription = socket.create_connection((host, int(port)))
    subscription.sendall(b"\0SP\0\0\x21\0\0")
    assert subscription.recv(8, socket.MSG_WAITALL) == b"\0SP\0\0\x20\0\0"
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    wire.bind(("s1-cpu-eth1", 0))

    def provoke(*numbers):
        """Has the switch make digests of these numbers, until one arrives."""
        while not select.select([subscription], [], [], 0.02)[0]:
            for number in numbers:
                wire.send(bytes(12) + struct.pack("!HB5xI4x", 0x1000, 18, number))
        message = subscription.recv(int.from_bytes(subscription.recv(8, socket.MSG_WAITALL)), socket.MSG_WAITALL)
        return struct.unpack("<4sQiiQi", message[:32]), message[32:].hex()

    program = json.loads(Path("tour.json").read_text())
    (topic, device, context, list_id, buffer_id, count), first = provoke(7)
    assert (topic, list_id, count) == (b"LEA|", program["learn_lists"][0]["id"], 1)
    second = provoke(7, 8)[1]
    switch.bm_learning_ack_buffer(context, list_id, buffer_id)
    print(f"device {device}:", first, second, provoke(8, 7)[1])
    register = program["register_arrays"][0]
    if len(switch.bm_register_read_all(0, register["name"])) == register["size"]:
        print("the switch itself has the register")


if __name__ == "__main__":
    main()
