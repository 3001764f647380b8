"""What outlives a process: SQLite for one controller, etcd for several."""
