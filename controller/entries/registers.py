"""The user's registers. Packets change them all the time, so a write is carried out once, and is not kept."""

from collections.abc import Sequence

from controller.entries.check import check_one, check_yours, is_reserved
from controller.entries.entry import find
from controller.entries.tables import Tables
from controller.p4rt.program import Program
from controller.p4rt.readback import read_register
from controller.p4rt.schema import Setting
from topo.errors import InputError


async def show(tables: Tables, switch: str, name: str, index: int | None = None) -> list[int]:
    async with tables.connected(switch) as connection:
        program = connection.program
        register = program.schema.registers[_yours("register", name, list(program.schema.registers), program)]
        if index is not None:
            check_one({"register": register.name, "index": index}, program, key_only=True)
        return await read_register(connection, register, index)


async def write(
    tables: Tables, switches: Sequence[str] | None, name: str, index: int, value: int | str, dry_run: bool = False
) -> dict[str, object]:
    settings = {}
    for switch, program in (await tables.programs(switches)).items():
        full = _yours("register", name, list(program.schema.registers), program)
        key, action = check_one({"register": full, "index": index, "value": value}, program)
        settings[switch] = [Setting(*key, action[1] if action else ())]
    return await _carry_out(tables, settings, dry_run)


async def reset(
    tables: Tables, switches: Sequence[str] | None, name: str, index: int | None = None, dry_run: bool = False
) -> dict[str, object]:
    """Sets a register or a counter to 0: all of it, or one cell."""
    settings = {}
    for switch, program in (await tables.programs(switches)).items():
        schema = program.schema
        full = _yours("register or counter", name, [*schema.cells, *schema.direct_counters], program)
        if index is None:
            settings[switch] = [Setting(full, (), ())]
        elif full in schema.direct_counters:
            raise InputError(f"{full} is a direct counter, which has no index")
        else:
            kind, zeros = ("register", (0,)) if full in schema.registers else ("counter", (0, 0))
            settings[switch] = [Setting(*check_one({kind: full, "index": index}, program, key_only=True)[0], zeros)]
    return await _carry_out(tables, settings, dry_run)


async def _carry_out(tables: Tables, settings: dict[str, list[Setting]], dry_run: bool) -> dict[str, object]:
    if not dry_run:
        await tables.order(settings)
    return {"switches": list(settings)}


def _yours(kind: str, name: str, known: list[str], program: Program) -> str:
    """A name of the user's may end like one of Hitless's."""
    yours = sorted(each for each in known if not is_reserved((each, ()), program))
    if not any(f".{each}".endswith(f".{name}") for each in yours):
        for each in known:
            if f".{each}".endswith(f".{name}"):
                check_yours((each, ()), program)
    return find(kind, name, yours)
