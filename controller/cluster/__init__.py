"""Several controllers: who owns which domain, and how they ask each other for writes and packet-outs."""
