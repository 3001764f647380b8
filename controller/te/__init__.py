"""Chooses new routes for a load. Pure: nothing here reads, writes or prints."""
