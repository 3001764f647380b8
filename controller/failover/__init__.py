"""Bypasses, which switches take by themselves when a link dies: see docs/explanation/failover.md."""
