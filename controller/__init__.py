"""The Hitless controller."""
