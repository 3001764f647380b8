"""One module a group of commands. Each lists its own in COMMANDS, and imports what is heavy only when run."""
