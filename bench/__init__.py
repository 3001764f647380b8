"""Benchmarks. Each runs alone as `python -m bench.NAME`."""

import os

import hitless as hitless  # first, so that a topo.py or controller.py in the user's folder does not hide our packages

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads: idle threads would spin, and count as CPU time
