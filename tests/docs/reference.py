"""Writes the parts of the reference that the code can say itself. Run `python -m tests.docs.reference`.

Each part stands in its page between `<!-- NAME -->` and `<!-- end -->`.
"""

import random
import re
from collections import Counter

from typer.main import get_command

from controller.api.app import make_app
from controller.api.events import Events
from controller.cli.main import build_app
from tests.docs.pages import ROOT
from tests.sim import loop
from tests.sim.lab import simulated


def _cell(text):
    return " ".join(text.split()).replace("|", "\\|")


def _table(heads, rows):
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in [heads, ["---"] * len(heads), *rows])


def _option(option):
    value = "" if option.is_flag else f" {option.metavar}"
    assert option.is_flag or option.metavar, f"{option.opts[0]} needs a metavar"
    default = "" if option.default is None or option.is_flag else f" The default is `{option.default}`."
    return f"`{option.opts[0]}{value}`", f"{option.help}{default}"


def commands():
    found = get_command(build_app()).commands
    shown = {name: [each for each in command.params if not each.hidden] for name, command in found.items()}
    options = {name: [_option(each) for each in own if each.opts[0][0] == "-"] for name, own in shown.items()}
    shared = [row for row, count in Counter(row for own in options.values() for row in own).items() if count > 1]
    rows, tables = [], []
    for name, command in found.items():
        arguments = [
            each.metavar if each.required else f"[{each.metavar}]" for each in shown[name] if each.opts[0][0] != "-"
        ]
        summary = " ".join(
            command.help.split("\b")[0].strip().split("\n\n")[:2]
        )  # any further paragraph is for --help alone
        own, flags = [row for row in options[name] if row not in shared], ""
        if len(own) > 4:
            also = ", ".join(f"`{row[0].strip('`').split()[0]}`" for row in options[name] if row in shared)
            lead = f"It takes the [shared options](#options-of-several-commands) {also}, and these."
            tables.append(f"## Options of {name}\n\n{lead}\n\n{_table(['Option', 'Meaning'], own)}")
            flags = f" See [its options](#options-of-{name})."
        elif own:
            flags = "".join(f"<br>{flag}: {meaning}" for flag, meaning in own)
        rows.append([f"`{' '.join([name, *arguments])}`", summary + flags])
    takers = [[*row, ", ".join(f"`{name}`" for name in found if row in options[name])] for row in shared]
    common = f"## Options of several commands\n\n{_table(['Option', 'Meaning', 'Commands'], takers)}"
    return "\n\n".join([_table(["Command", "What it does"], rows), common, *tables])


def routes(api):
    rows, schemas = [], api["components"]["schemas"]
    for path, methods in api["paths"].items():
        for method, route in methods.items():
            body = route.get("requestBody", {}).get("content", {}).get("application/json", {}).get("schema", {})
            schema = schemas.get(body.get("$ref", "").rpartition("/")[2], {})
            keys = {key: key in schema.get("required", ()) for key in schema.get("properties", ())}
            keys |= {each["name"]: each["required"] for each in route.get("parameters", ()) if each["in"] == "query"}
            listed = [
                f"**`{key}`**" if keys[key] else f"`{key}`" for key in sorted(keys, key=lambda key: not keys[key])
            ]
            rows.append([f"`{method.upper()} {path}`", route["description"], ", ".join(listed)])
    return _table(["Route", "What it does", "Keys"], rows)


def metrics(registry):
    own = (each for each in registry.collect() if each.name.startswith("hitless_"))
    rows = [
        [f"`{each.name}{'_total' * (each.type == 'counter')}`", each.type, f"{each.documentation}."] for each in own
    ]
    return _table(["Metric", "Type", "Meaning"], rows)


def pages():
    parts = {"commands": commands()}

    async def ask_a_controller():
        async with simulated("linear:2") as (_, controller):
            parts["routes"] = routes(make_app(controller, Events(), None).openapi())
            parts["metrics"] = metrics(controller.metrics.registry)

    def written(found):
        return f"<!-- {found[1]} -->\n\n{parts[found[1]]}\n\n<!-- end -->"

    loop.run(ask_a_controller(), random.Random(0))
    own = (ROOT / "docs/reference" / name for name in ("commands.md", "http.md"))
    return {page: re.sub(r"<!-- (\w+) -->.*?<!-- end -->", written, page.read_text(), flags=re.DOTALL) for page in own}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text)
