"""The Hitless controller."""

VERSION = "0.3.0"  # pyproject.toml reads it here
