"""XML as a small tree that remembers line numbers. Entities are refused, never expanded."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from topo.errors import InputError
from topo.formats.text import MAX_DEPTH, MAX_VALUES, check_values

MAX_ELEMENTS = 2_000_000


@dataclass(slots=True)
class Element:
    """Tags and the names of attributes are in lower case, with no namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def find_all(self, tag: str) -> Iterator["Element"]:
        """Descendants with this tag, in the order of the file."""
        for child in self.children:
            if child.tag == tag:
                yield child
            if child.children:
                yield from child.find_all(tag)

    def text_of(self, tag: str) -> str | None:
        return next((found.text for found in self.find_all(tag)), None)


def parse(text: str, source: str) -> Element:
    if text.count("<") - text.count("</") > MAX_ELEMENTS:
        raise InputError(f"{source} has more elements than the limit of {MAX_ELEMENTS:,}")
    check_values(2 * text.count("="), source, MAX_VALUES)
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate()
    top = Element("", {}, 0)
    stack: list[tuple[Element, list[str]]] = [(top, [])]

    def refuse(cause: str) -> InputError:
        return InputError(f"{source}, line {parser.CurrentLineNumber + skipped}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(stack) > MAX_DEPTH:
            raise refuse(f"nested deeper than the limit of {MAX_DEPTH} levels")
        named = {key.lower(): value.strip() for key, value in attributes.items()}
        element = Element(tag.rpartition(":")[2].lower(), named, parser.CurrentLineNumber + skipped)
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(_tag: str) -> None:
        element, pieces = stack.pop()
        element.text = "".join(pieces).strip()

    def entity(name: str, *_details: object) -> None:
        raise refuse(f"XML entities are not expanded; write out {name!r} where it is used")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda piece: stack[-1][1].append(piece)
    parser.EntityDeclHandler = entity
    parser.SkippedEntityHandler = entity
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        where = f"{source}, line {error.lineno + skipped}"
        raise InputError(f"{where}: not valid XML: {expat.ErrorString(error.code)}") from None
    return top.children[0]
