"""A lab on the caller's event loop: embedded switches and simulated hosts."""
