"""Broadcast and multicast in the switches: who has joined what, the tree, and the entries that follow from both."""
