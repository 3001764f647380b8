"""Benchmarks. Each runs alone as `python -m bench.NAME`."""

import os

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
