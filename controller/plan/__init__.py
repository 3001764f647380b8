"""Turns an update into a verified plan. Pure: no files, no switches."""
