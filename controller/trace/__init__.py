"""Says where a packet would go, by running it through copies of the switches."""
