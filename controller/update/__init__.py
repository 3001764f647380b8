"""Carries plans out on live switches."""
