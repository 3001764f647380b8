"""Users' Python: a client of a running controller, and the apps that run inside one."""
