"""The one place that reads and decodes input."""

import codecs
import json
import logging
import os
import re
import sys
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import accumulate
from operator import indexOf
from pathlib import Path

from topo.collector import collector_paused
from topo.errors import InputError

log = logging.getLogger(__name__)

MAX_BYTES = 64 * 2**20
MAX_DEPTH = 64
MAX_LINES = 2_000_000
MAX_LINE = 1_000_000  # characters, in a format that has a row in each line
MAX_VALUES = 5_000_000  # and keys; each may take 100 bytes once it is parsed

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVES = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
}
_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]+)""")
# Western text has a few accented letters among plain ones. Other scripts, read as cp1252, give runs or symbols.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœµ°€–—‘’“”\xa0]|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2}(?![A-Za-z])")
_FENCED = re.compile(r"```\w*(\n.*)```", re.DOTALL)
# Keeps only what changes the depth of JSON or its line, as the steps +1, -1 and 0.
_BRACKETS = bytes.maketrans(b"[{]}\n", b"\x01\x01\xff\xff\0"), bytes(set(range(256)) - set(b"[{]}\n"))
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")


class Expansion:
    """Counts what a file says in short, such as a default for every edge, as if it were written out each time."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._left = MAX_BYTES

    def add(self, attributes: Mapping[str, object], times: int = 1) -> None:
        self._left -= times * sum(len(key) + len(str(value)) + len('="", ') for key, value in attributes.items())
        if self._left < 0:
            raise InputError(
                f"{self._name} would be larger than the limit of {MAX_BYTES >> 20} MiB with its defaults written out"
            )


def label(source: str) -> str:
    """What messages call a source."""
    return "standard input" if source == "-" else source


def read_text(source: str) -> str:
    """The text of a file, or of standard input for `-`, with no byte-order mark and with "\\n" between lines."""
    name = label(source)
    text = _decode(_read_bytes(source), name).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: has a NUL byte, so is not a text file")
    if not text.strip():
        raise InputError(f"{name} is empty")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{name} has more lines than the limit of {MAX_LINES:,}")
    if fenced := _FENCED.fullmatch(text.rstrip()):  # pasted from Markdown
        return fenced[1]
    return text


def check_rows(text: str, name: str) -> None:
    """A row is split into cells before anything else can be said of it."""
    start = 0
    while len(text) - start > MAX_LINE:
        if (end := text.rfind("\n", start, start + MAX_LINE + 1)) < 0:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{name}, line {line}: longer than the limit of {MAX_LINE:,} characters")
        start = end + 1


def check_values(number: int, name: str, most: int) -> None:
    if number > most:
        raise InputError(f"{name} has more keys and values than the limit of {most:,}")


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is neither blank nor a # comment, trimmed, with its number."""
    for number, line in enumerate(text.split("\n"), 1):
        if (content := line.strip()) and not content.startswith("#"):
            yield number, content


def read_json(source: str) -> object:
    return parse_json(read_text(source), label(source))


@collector_paused()
def parse_json(text: str, name: str, most: int = MAX_VALUES) -> object:
    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        found: dict[str, object] = {}
        for key, value in pairs:
            if found.setdefault(key, value) != value:
                raise InputError(f"{name}: the key {key!r} is given twice in one object, with different values")
        return found

    def refuse(constant: str) -> object:
        line = bare.count("\n", 0, bare.find(constant)) + 1
        raise InputError(f"{name}, line {line}: {constant} is not a number that JSON allows")

    bare = _within_limits(text, name, most)
    try:
        document: object = json.loads(text, object_pairs_hook=unique, parse_constant=refuse)
        if _SURROGATE_ESCAPE.search(text):
            json.dumps(document, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: not valid JSON: {_json_fault(error)}") from None
    except UnicodeEncodeError:
        raise InputError(f"{name}: a \\u escape gives half of a surrogate pair") from None
    except ValueError:
        raise InputError(f"{name}: a number has too many digits") from None
    return document


def clean_name(name: str) -> str:
    """A name without what cannot be seen in it, so that names which look the same are the same."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", name))
    return " ".join(name.split())


def _read_bytes(source: str) -> bytes:
    name = label(source)
    try:
        if source == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with Path(source).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_BYTES // 2**20} MiB")
    for magic, kind in _ARCHIVES.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}; unpack it, or save it as CSV")
    return data


def _decode(data: bytes, name: str) -> str:
    if encoding := _marked_encoding(data):
        return _decode_as(data, encoding, name)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    declared = _XML_DECLARATION.match(data)
    if declared and not declared[1].lower().startswith(b"utf"):
        return _decode_as(data, declared[1].decode(), name)
    if encoding := os.environ.get("HITLESS_ENCODING"):
        return _decode_as(data, encoding, name)
    advice = "save it as UTF-8, or name its code page, as in HITLESS_ENCODING=gbk"
    text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        return text
    if _NOT_WESTERN.search(text):
        raise InputError(f"{name}, line {line}: not UTF-8, and its encoding cannot be told; {advice}")
    log.warning("%s, line %d: not UTF-8, so read as Windows-1252; if names look wrong, %s", name, line, advice)
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: the digits and punctuation of every format leave zeros in every other byte.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_as(data: bytes, encoding: str, name: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="ignore").count("\n") + 1
        raise InputError(f"{name}, line {line}: not valid {encoding}; save it as UTF-8") from None
    except (LookupError, UnicodeError):
        raise InputError(f"{name}: there is no text encoding named {encoding!r}") from None


def check_json_size(text: str, name: str, most: int = MAX_VALUES) -> str:
    """Refuses JSON that is too large before a parser sees it. Returns it without its strings."""
    bare = text.replace("\\\\", "").replace('\\"', "")
    check_values(bare.count('"') // 2, name, most)
    bare = re.sub(r'"[^"\n]*"?', "", bare)
    check_values(sum(map(bare.count, ",:[{")), name, most)
    return bare


def _within_limits(text: str, name: str, most: int) -> str:
    """Also refuses JSON that is too deep."""
    bare = check_json_size(text, name, most)
    steps = memoryview(bare.encode(errors="replace").translate(*_BRACKETS)).cast("b")
    with suppress(ValueError):  # if it never gets so deep
        place = indexOf(accumulate(steps), MAX_DEPTH + 1)
        line = 1 + steps[:place].tobytes().count(0)
        raise InputError(f"{name}, line {line}: nested deeper than the limit of {MAX_DEPTH} levels")
    return bare


def _json_fault(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos : error.pos + 2]
    if rest.startswith(("//", "/*", "#")):
        return "it allows no comments"
    if rest.startswith(("'", "“", "”")):
        return 'it needs straight double quotes (")'
    # Python points at the bracket, or from 3.13 on at the comma.
    trailing = re.compile(r",\s*([\]}])").match(error.doc, error.doc.rfind(",", 0, error.pos + 1))
    if trailing and error.pos < trailing.end():
        return f"it allows no comma before {trailing[1]}"
    return f"{error.msg[0].lower()}{error.msg[1:].removesuffix(' at')} at column {error.colno}"
