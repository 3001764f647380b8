"""What both ends of a P4Runtime connection tell gRPC."""

LEAN_GRPC = (
    ("grpc.max_receive_message_length", 256 << 20),
    ("grpc.enable_channelz", 0),
    # gRPC would size its window by pings, and on a quiet connection those nearly double the cost of each message.
    # At least half of a fixed window is always open, which must exceed a switch's window for packet-ins.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 4 << 20),
)
