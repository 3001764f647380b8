"""A lab of Mininet hosts, with BMv2 or embedded switches.

The caller starts one process, the keeper, which moves into network, mount and PID namespaces of its own and builds
everything there. When the keeper ends, however it ends, the kernel removes all of it.
"""
