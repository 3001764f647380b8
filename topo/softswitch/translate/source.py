"""Writes Python source. Only integers from the JSON ever reach it, never a name or any other string.

Generated code calls the packet `p`, the switch's state `s` and an action's arguments `r`.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Json = Any
Node = TypeVar("Node", bound=Hashable)

_MAX_NESTING = 30  # well below Python's limit of 100, since graphs nest: actions within controls


class Unsupported(Exception):
    """The program uses something that the embedded switch does not run. The message names it."""


class Source:
    def __init__(self, traced: bool) -> None:
        self._traced = traced
        self._lines: list[str] = []
        self._depth = 0
        self.constants: dict[str, object] = {}

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"

    def line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    def lines(self, texts: Iterable[str]) -> None:
        for text in texts:
            self.line(text)

    def constant(self, value: object) -> str:
        """A name under which generated code finds `value`."""
        name = f"c{len(self.constants)}"
        self.constants[name] = value
        return name

    def note(self, kind: str, node: Json, *values: str) -> None:
        """Has traced code tell its `Recorder` of a step. Other code gets no line for it, and so pays nothing."""
        if self._traced:
            self.line(f"note({', '.join([self.constant((kind, node)), 'p', *values])})")

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head}:")
        self._depth += 1
        before = len(self._lines)
        yield
        if len(self._lines) == before:
            self.line("pass")
        self._depth -= 1

    def branches(self, cases: Iterable[tuple[str, Node]]) -> Iterator[Node]:
        """Yields each case inside its branch of an if statement. The last is the `else`, whatever its condition."""
        *tested, (_, last) = cases
        if not tested:
            yield last
            return
        for number, (condition, case) in enumerate(tested):
            with self.block(f"{'elif' if number else 'if'} {condition}"):
                yield case
        with self.block("else"):
            yield last

    def graph(
        self,
        start: Node | None,
        successors: Callable[[Node], Iterable[Node | None]],
        write: Callable[[Node, Callable[[Node | None], None]], None],
    ) -> None:
        """Writes a control-flow graph, whose end is None, in a language without goto.

        `write(node, goto)` writes one node, and calls `goto` last in each branch: once for each of its successors.
        A node with one way in is written in place. The others follow in order, each behind a test of its label.
        """
        if start is None:
            return
        order, ways_in = _reverse_postorder(start, successors)
        labels = {node: label for label, node in enumerate(order)}
        loops = any(after is not None and labels[after] <= labels[node] for node in order for after in successors(node))
        apart = {node for node in order if ways_in[node] > 1}
        at = f"n{self._depth}_{len(self._lines)}"
        base = self._depth

        def goto(node: Node | None) -> None:
            if node is None:
                if loops:
                    self.line("break")
            elif node in apart or self._depth - base > _MAX_NESTING:
                apart.add(node)
                self.line(f"{at} = {labels[node]}")
            else:
                write(node, goto)

        def write_apart() -> None:
            for node in order:
                if node in apart:
                    with self.block(f"if {at} == {labels[node]}"):
                        write(node, goto)

        if loops:
            apart.add(start)
            self.line(f"{at} = 0")
            with self.block("while True"):
                write_apart()
        else:
            if len(order) > 1:
                self.line(f"{at} = 0")
            write(start, goto)
            write_apart()


def _reverse_postorder(
    start: Node, successors: Callable[[Node], Iterable[Node | None]]
) -> tuple[list[Node], Counter[Node]]:
    order: list[Node] = []
    ways_in = Counter([start])
    path = [(start, iter(successors(start)))]
    while path:
        for node in path[-1][1]:
            if node is not None:
                ways_in[node] += 1
                if ways_in[node] == 1:
                    path.append((node, iter(successors(node))))
                    break
        else:
            order.append(path.pop()[0])
    return order[::-1], ways_in


def number(text: Json) -> int:
    """The value of a JSON `hexstr`."""
    return int(text, 16)


def ones(width: int) -> str:
    return hex((1 << width) - 1)
