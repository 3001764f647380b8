"""The Hitless controller."""

VERSION = "0.2.0"  # pyproject.toml reads it here
