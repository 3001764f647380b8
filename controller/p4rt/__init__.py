"""P4Runtime: the only part of the controller that knows protobuf."""
