"""The copies of the switches that one trace visits. Each is read when the trace first reaches it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from controller.p4rt import errors
from controller.p4rt.copies import add_missing_replicas, read_copy
from controller.p4rt.readback import read_register
from controller.p4rt.session import Connection
from controller.trace.surroundings import Surroundings
from topo.errors import HitlessError
from topo.softswitch.copy import Cell, Copy, Visit
from topo.softswitch.steps import Step

MOST_ROUNDS = 50  # of reading registers for one visit, each of which may lead to further cells


@dataclass
class StandIn:
    """A switch's copy, with the registers that have been read into it."""

    name: str
    copy: Copy
    connection: Connection
    surroundings: Surroundings
    asked: set[Cell] = field(default_factory=set)
    known: set[Cell] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    @classmethod
    async def read(cls, name: str, surroundings: Surroundings, stack: contextlib.AsyncExitStack) -> "StandIn":
        """Raises HitlessError if the switch cannot be read. The connection lasts as long as the `stack`."""
        connection = await stack.enter_async_context(surroundings.connect(name))
        try:
            copy, refused = await read_copy(connection)
        except errors.SWITCH_FAULTS as error:
            raise HitlessError(errors.explain(error, connection.device)) from None
        notes = [f"{refused} of the entries of {name} could not be copied, and are left out."] if refused else []
        return cls(name, copy, connection, surroundings, notes=notes)

    async def visit(self, port: int, frame: bytes) -> Visit:
        """Only the cells that the frame meets are read. So it is run again whenever it has met new ones."""
        for _ in range(MOST_ROUNDS):
            visit = await self.copy.visit(port, frame)
            values = {}
            for cell, step, earlier in self._new_cells(visit):
                if value := await self._value(cell, step, earlier):
                    values[cell] = value
            if not (await self._gains_replicas(visit) or values):
                return visit
            self.copy.undo(values)
        return await self.copy.visit(port, frame)

    async def _gains_replicas(self, visit: Visit) -> bool:
        try:
            return await add_missing_replicas(self.connection, self.copy, visit)
        except errors.SwitchError as error:
            self.notes.append(f"{self.name} may have groups or clone sessions that could not be read: {error}.")
            return False

    def _new_cells(self, visit: Visit) -> Iterator[tuple[Cell, Step, list[Step]]]:
        registers = self.copy.state.program.registers
        for done in visit.passes:
            for place, step in enumerate(done.steps):
                cell = step.name, step.cell or 0
                if step.action == "register_read" and step.kind == "call" and cell not in self.asked:
                    self.asked.add(cell)
                    if 0 <= cell[1] < registers[step.name].size:
                        yield cell, step, done.steps[:place]
                    else:
                        self.known.add(cell)

    async def _value(self, cell: Cell, step: Step, earlier: list[Step]) -> int | None:
        value = self.surroundings.assumed(step, earlier)
        if value is None and (register := self.connection.program.schema.registers.get(cell[0])):
            with contextlib.suppress(*errors.SWITCH_FAULTS):
                value = (await read_register(self.connection, register, cell[1]))[0] % 2**register.bits
        if value is None and (guess := self.surroundings.guessed(self.name, step, earlier)):
            value, note = guess
            self.notes += [note] if note else []
        if value is not None:
            self.known.add(cell)
        return value
