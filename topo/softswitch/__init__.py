"""The embedded switch: runs p4c's BMv2 JSON and serves P4Runtime, as simple_switch_grpc does.

It has no forwarding logic of its own. Switches in one process share a program's translation into Python, and store
only the cells that are in use. `python -m bench.embedded_switch` measures a packet's cost, and starting 2,000 switches.

docs/reference/embedded-switch.md has the limits that users are likely to meet. It copies these quirks of BMv2 too,
and others that are noted where they are coded:

- Resubmitted and recirculated packets overtake other input.
- Assigning an invalid header makes the target invalid, and its fields keep their values.
- `push_front` and `pop_front` on a stack of unions bring those that fall off back at the other end, still valid.
- An action profile's `size` is not enforced, and a miss runs no action.
- A write to a full table fails with UNKNOWN. So does any use of a table that only a dead branch applies, which p4c
  lists in the P4Info alone; that includes a read of all tables at once.
- Idle entries are swept once a second, and reported every two seconds.

In these corners it differs from BMv2:

- VERIFY checks the JSON as well as the P4Info.
- A direct meter whose committed rate exceeds its peak rate fails the whole write. BMv2 still writes the table entry.
- Entries that the JSON lists without `const` can be read, though not changed. On BMv2 reading their table fails, so
  the controller takes them out of the JSON and writes them itself.
"""

from topo.softswitch.switch import ServerTls, SoftSwitch

__all__ = ["ServerTls", "SoftSwitch"]
