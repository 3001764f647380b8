"""Finds things in p4c's JSON."""

from collections.abc import Iterator
from typing import Any

Json = Any


def nodes_of(pipeline: Json) -> dict[str, Json]:
    return {node["name"]: node for node in (*pipeline["tables"], *pipeline["conditionals"])}


def successors(node: Json) -> list[str | None]:
    if "expression" in node:
        return [node["true_next"], node["false_next"]]
    return [*node["next_tables"].values(), node["base_default_next"]]


def type_of(program: Json, header: str) -> Json:
    name = next(each["header_type"] for each in program["headers"] if each["name"] == header)
    return next(kind for kind in program["header_types"] if kind["name"] == name)


def references(item: Json) -> Iterator[list[str]]:
    """Each [header, field] in this part of the JSON."""
    stack = [item]
    while stack:
        if isinstance(item := stack.pop(), dict):
            stack += item.values()
        elif isinstance(item, list):
            if len(item) == 2 and item[0] in ("scalars", "standard_metadata") and isinstance(item[1], str):
                yield item
            else:
                stack += item


def scalars_in(item: Json) -> Iterator[str]:
    return (name for header, name in references(item) if header == "scalars")
