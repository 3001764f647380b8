"""Turns p4c's BMv2 JSON into Python functions."""

import json
from typing import Any

from topo.softswitch import steps
from topo.softswitch.program import Program
from topo.softswitch.translate import support
from topo.softswitch.translate.controls import Controls
from topo.softswitch.translate.expressions import Expressions
from topo.softswitch.translate.layout import Layout
from topo.softswitch.translate.primitives import Primitives
from topo.softswitch.translate.recorder import Recorder
from topo.softswitch.translate.source import Json, Source, Unsupported
from topo.softswitch.translate.wire import Parser, write_checksum_verification, write_deparser

__all__ = ["Malformed", "Unsupported", "translate"]

_FORMAT = 2


class Malformed(Exception):
    """The text is not a BMv2 JSON for v1model."""


def translate(text: bytes, traced: bool = False) -> Program:
    """A program that is `traced` tells each switch's `on_pass` of every step."""
    try:
        config = json.loads(text)
        _refuse_unsupported(config)
        return _translate(config, traced or steps.log.level == steps.EVERY_STEP)
    except (RecursionError, MemoryError, SyntaxError) as error:
        raise Unsupported(f"code nested more deeply than Python allows ({error})") from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise Malformed(f"{type(error).__name__}: {error}") from error


def _refuse_unsupported(config: Json) -> None:
    if (version := config["__meta__"]["version"][0]) != _FORMAT:
        raise Unsupported(f"version {version} of the JSON format")
    if len(config["parsers"]) != 1:
        raise Unsupported("an architecture other than v1model")
    for extern in config.get("extern_instances", ()):
        raise Unsupported(f"extern {extern['name']}")


def _translate(config: Json, traced: bool) -> Program:
    source, layout = Source(traced), Layout(config)
    recorder = Recorder(config, layout) if traced else None
    expressions = Expressions(config, layout, source)
    primitives = Primitives(config, expressions, source)
    controls = Controls(config, expressions, primitives, source)

    Parser(config, expressions, primitives, source).write()
    write_checksum_verification(config, expressions, source)
    controls.write("ingress")
    controls.write("egress")
    write_deparser(config, expressions, primitives, source)
    field_lists = {int(each["id"]): each for each in config.get("field_lists", ())}
    for list_id, field_list in field_lists.items():
        _write_field_list(list_id, field_list["elements"], expressions, source)
    learn_lists = {int(each["id"]): each for each in config.get("learn_lists", ())}
    for list_id, learn_list in learn_lists.items():
        _write_learn_list(list_id, learn_list["elements"], expressions, source)

    code: dict[str, Any] = support.NAMES | source.constants | {"note": recorder and recorder.note}
    exec(compile(str(source), "<translated P4>", "exec"), code)
    program = Program(
        blank=layout.blank,
        metadata=layout.metadata,
        standard=layout.standard,
        parse=code["parse"],
        checksum_fails=code["checksum_fails"],
        ingress=code["ingress"],
        egress=code["egress"],
        deparse=code["deparse"],
        field_lists={list_id: code[f"preserve_{list_id}"] for list_id in field_lists},
        learn_lists={list_id: (each["name"], code[f"sample_{list_id}"]) for list_id, each in learn_lists.items()},
        tables=controls.tables,
        counters=primitives.counters,
        meters=primitives.meters,
        registers=primitives.registers,
    )
    return recorder.around(program) if recorder else program


def _write_field_list(list_id: int, elements: Json, expressions: Expressions, source: Source) -> None:
    fields = [expressions.field(element) for element in elements if element["type"] != "hexstr"]
    with source.block(f"def preserve_{list_id}(p, copy)"):
        source.line(f"kept = [{', '.join(field.bits for field in fields)}]")
        source.line("p = copy")
        for position, field in enumerate(fields):
            source.line(field.assign(f"kept[{position}]"))


def _write_learn_list(list_id: int, elements: Json, expressions: Expressions, source: Source) -> None:
    values = [
        expressions.value(each) if each["type"] == "hexstr" else expressions.field(each).bits for each in elements
    ]
    with source.block(f"def sample_{list_id}(p)"):
        source.line(f"return ({''.join(f'{value}, ' for value in values)})")
