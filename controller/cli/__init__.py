"""The `hitless` command: the only code that prints."""
