"""Benchmarks. Each runs alone as `python -m bench.NAME`."""
