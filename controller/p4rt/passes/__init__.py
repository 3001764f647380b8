"""Rewrites p4c's JSON of a program that is built on Hitless's, so that its source can be plain and still run cheaply.

`make build` does this for ours, and the controller does it for a user's when it loads that.
"""

from controller.p4rt.passes.exits import confine_exits
from controller.p4rt.passes.metadata import LOCALS, drop_unused_standard_fields, move_locals
from controller.p4rt.passes.needless import drop_needless_work
from controller.p4rt.passes.reading import Json


def is_due(program: Json) -> bool:
    """Builds of earlier releases, which have no forks, and programs that are not built on ours stay as they are."""
    ours = any(each.get("name") == "FabricIngress.forwarding.forks" for each in program.get("register_arrays", ()))
    return ours and not any(header["name"] == LOCALS for header in program["headers"])


def rewrite(program: Json) -> None:
    hook_actions = _confine_hooks(program)
    drop_needless_work(program)
    drop_unused_standard_fields(program)
    move_locals(program, hook_actions)


def _confine_hooks(program: Json) -> set[int]:
    """Makes an `exit` end only its hook. Returns the ids of the hooks' actions."""
    actions = set[int]()
    for pipeline in program["pipelines"]:
        for table in pipeline["tables"]:
            if any(name.endswith(".begin_hook") for name in table["actions"]):
                actions |= confine_exits(program, pipeline, table)
    return actions
