"""Users' own entries: their files, checking them against a program, and keeping them in the switches."""
