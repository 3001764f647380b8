"""First packets: ARP, the choice of a path, and its installation."""
