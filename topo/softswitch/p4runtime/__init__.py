"""The P4Runtime server. Its status codes are those of simple_switch_grpc, also where the specification differs."""
