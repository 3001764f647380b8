"""P4's `exit` ends the whole of ingress or egress. In a user's hook it must end only the hook."""

from controller.p4rt.passes.reading import Json, nodes_of, successors, type_of


def confine_exits(program: Json, pipeline: Json, begin: Json) -> set[int]:
    """Makes each `exit` of the hook after this table end the hook alone. Gives the ids of the hook's actions."""
    nodes = nodes_of(pipeline)
    last = next(name for name in begin["actions"]).removesuffix("begin_hook") + "end_hook"
    end = next(table["name"] for table in pipeline["tables"] if last in table["actions"])
    inside, frontier = {}, successors(begin)
    while frontier:
        if (name := frontier.pop()) not in (None, end) and name not in inside:
            inside[name] = nodes[name]
            frontier += successors(nodes[name])

    actions = {action["id"]: action for action in program["actions"]}
    flag = {"type": "field", "value": ["scalars", f"{begin['name']}$exited"]}
    for table in inside.values():
        calls = [call for id in table.get("action_ids", ()) for call in actions[id]["primitives"]]
        if exits := [call for call in calls if call["op"] == "exit"]:
            for call in exits:
                call |= {"op": "assign", "parameters": [dict(flag), {"type": "hexstr", "value": "0x01"}]}
            if (field := [flag["value"][1], 1, False]) not in (fields := type_of(program, "scalars")["fields"]):
                fields.append(field)
            _branch_after(program, pipeline, table, flag, end)
    return {id for table in inside.values() for id in table.get("action_ids", ())}


def _branch_after(program: Json, pipeline: Json, table: Json, flag: Json, target: str) -> None:
    tests = {}
    for following in dict.fromkeys(successors(table)):
        number = 1 + max(each["id"] for other in program["pipelines"] for each in other["conditionals"])
        tests[following] = f"exited${number}"
        condition = {"type": "expression", "value": {"op": "d2b", "left": None, "right": dict(flag)}}
        test = {"name": tests[following], "id": number, "expression": condition}
        pipeline["conditionals"].append(test | {"true_next": target, "false_next": following})
    table["next_tables"] = {case: tests[following] for case, following in table["next_tables"].items()}
    table["base_default_next"] = tests[table["base_default_next"]]
