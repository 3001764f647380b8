"""Numbers, units, names and JSON objects as people write them. `where` starts each error message."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from ipaddress import IPv4Interface
from itertools import islice
from typing import Literal

from topo.errors import InputError
from topo.formats.text import clean_name
from topo.inventory import CPU_PORT

MAX_NAME = 200
MAX_ITEMS = 500_000  # of one list or object
MAX_REMARKS = 50  # about one file; further ones are only said to exist
LARGEST = 1e15  # of rates and delays, so that no sum or ratio of them overflows
LEAST_CAPACITY = 1e-6  # one bit a second

# The decimal mark of a file, or None where the file does not show which it uses.
Mark = Literal[".", ","] | None

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_TIMES = {"ns": 1e-6, "us": 1e-3, "μs": 1e-3, "usec": 1e-3, "ms": 1.0, "msec": 1.0, "s": 1e3, "sec": 1e3}
_TIMES |= {"nanosecond": 1e-6, "microsecond": 1e-3, "millisecond": 1.0, "second": 1e3}
_RATE = re.compile(r"([kmgt]?)(bps|b/s|(?:bit|byte)s?(?:/s|/sec|ps|persec(?:ond)?)|bits?|be?|e|)", re.IGNORECASE)
FIGURE = re.compile(r"([+-]?\d[\d.,' ]*+)(?:[eE][+-]?\d+)?\s*+[A-Za-zµμ/]*")
_QUANTITY = re.compile(r"([+-]?[\d.,][\d.,' ]*(?:[eE][+-]?\d+)?)\s*(\D*)")
_BLANKS = frozenset({"", "-", "--", "–", "—", "na", "n/a", "#n/a", "none", "null", "nan", "\\n"})


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().casefold() in _BLANKS)


def is_figure(cell: str) -> bool:
    """Whether it is a number, with or without a unit."""
    return FIGURE.fullmatch(cell) is not None


def rate_unit(unit: str) -> float | None:
    """Mbit/s in one `unit`, or None if that is no unit of rate."""
    match = _RATE.fullmatch(unit.replace(" ", ""))
    if not match or not unit:
        return None
    in_bytes = match[2] in ("B/s", "Bps") or match[2].lower().startswith("byte")
    return _PREFIXES[match[1].lower()] * (8 if in_bytes else 1)


def time_unit(unit: str) -> float | None:
    """Milliseconds in one `unit`, or None if that is no unit of time."""
    return _TIMES.get(unit.casefold().replace("seconds", "second"))


def scale(unit: str, unit_of: Callable[[str], float | None], where: str) -> float:
    """What the unit in a key or a title makes of a bare number."""
    factor = unit_of(unit) if unit else 1.0
    if factor is None:
        raise InputError(f"{where}: {unit!r} is not a unit for {'a rate' if unit_of is rate_unit else 'a delay'}")
    return factor


def rate(value: object, where: str, mark: Mark = ".", scale: float = 1.0) -> float | None:
    """In Mbit/s. A bare number is multiplied by `scale`."""
    if is_blank(value):
        return None
    amount, unit = _quantity(value, where, mark)
    return _scaled(amount, rate_unit(unit) if unit else scale, value, where, "a rate, such as 100, 100M or 10Gbps")


def stated(value: object, where: str) -> object:
    """For a rate that may be left out, but where a word such as "n/a" must not pass for that."""
    if value is not None and is_blank(value):
        raise InputError(f"{where}: {show(value)} is not a rate; give a number, or leave it out")
    return value


def capacity(value: object, where: str, mark: Mark = ".", scale: float = 1.0) -> float | None:
    mbps = rate(value, where, mark, scale)
    if mbps is not None and mbps < LEAST_CAPACITY:
        raise InputError(f"{where}: a link's capacity must be above 0, at least 1 bit/s; leave it out if it is unknown")
    return mbps


def delay(value: object, where: str, mark: Mark = ".", scale: float = 1.0) -> float | None:
    """In milliseconds. A bare number is multiplied by `scale`."""
    if is_blank(value):
        return None
    amount, unit = _quantity(value, where, mark)
    return _scaled(amount, time_unit(unit) if unit else scale, value, where, "a delay, such as 5, 5ms or 200us")


def number(value: object, where: str) -> float | None:
    """A signed number with no unit and no thousands, such as a coordinate."""
    if is_blank(value):
        return None
    amount, unit = _quantity(value.replace(",", ".") if isinstance(value, str) else value, where, ".")
    if unit:
        raise InputError(f"{where}: {show(value)} is not a number")
    return amount


def integer(value: object, where: str, low: int, high: int) -> int:
    whole = value
    if isinstance(value, str) and (digits := re.fullmatch(r"\s*([+-]?\d{1,20})(?:[.,]00?)?\s*", value)):
        whole = int(digits[1])  # spreadsheets write 3 as 3.0 in a column that has gaps
    elif isinstance(value, float) and value.is_integer():
        whole = int(value)
    if isinstance(whole, bool) or not isinstance(whole, int) or not low <= whole <= high:
        raise InputError(f"{where}: {show(value)} is not a whole number from {low} to {high}")
    return whole


def port(value: object, where: str) -> int:
    if value in (CPU_PORT, str(CPU_PORT)):
        raise InputError(f"{where}: port {CPU_PORT} is the CPU port; data ports are 1 to {CPU_PORT - 1}")
    return integer(value, where, 1, CPU_PORT - 1)


def name(value: object, where: str) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, str | int) or not (text := clean_name(str(value))):
        raise InputError(f"{where}: a name is missing" + ("" if is_blank(value) else f"; found {show(value)}"))
    if len(text) > MAX_NAME:
        raise InputError(f"{where}: a name is longer than the limit of {MAX_NAME} characters")
    if not text.isprintable() and any(unicodedata.category(char) == "Cc" for char in text):
        raise InputError(f"{where}: the name {text!r} has a control character")
    return text


def interface(value: object, default_prefix: int, where: str) -> tuple[str, int]:
    """An IPv4 address and the length of its prefix."""
    if value is None:
        raise InputError(f'{where}: "ip" is missing')
    text = str(value).strip()
    try:
        parsed = IPv4Interface(text if "/" in text else f"{text}/{default_prefix}")
    except ValueError:
        raise InputError(f"{where}: {show(value)} is not an IPv4 address, such as 10.0.0.1/24") from None
    return str(parsed.ip), parsed.network.prefixlen


def mac(value: object, where: str) -> str:
    text = str(value).strip().lower().replace("-", ":")
    if not re.fullmatch(r"[0-9a-f]{1,2}(:[0-9a-f]{1,2}){5}", text):
        raise InputError(f"{where}: {show(value)} is not a MAC address, such as 08:00:00:00:01:11")
    return ":".join(part.zfill(2) for part in text.split(":"))


def mapping(value: object, where: str) -> dict[str, object]:
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise InputError(f"{where}: expected an object, {{...}}, but found {show(value)}")
    _check_length(value, where)
    return value


def sequence(value: object, where: str) -> list[object]:
    if value is None:
        return []
    if not isinstance(value, list):
        raise InputError(f"{where}: expected a list, [...], but found {show(value)}")
    _check_length(value, where)
    return value


def _check_length(items: Collection[object], where: str) -> None:
    if len(items) > MAX_ITEMS:
        raise InputError(f"{where}: {len(items):,} items are more than the limit of {MAX_ITEMS:,}")


def fields(value: object, where: str) -> dict[str, object]:
    """An object whose keys are keywords, so that their letter case is free. A null is as good as left out."""
    found: dict[str, object] = {}
    for key, item in mapping(value, where).items():
        if item is not None and found.setdefault(key.strip().lower(), item) != item:
            raise InputError(f"{where}: the key {key!r} is given twice, with different values")
    return found


def unknown_keys(found: Mapping[str, object], known: Collection[str], kind: str) -> list[str]:
    """One remark for each key that is not known."""
    remarks = []
    for key in islice((key for key in found if key not in known), MAX_REMARKS + 1):
        hint = "".join(f"; did you mean {close!r}?" for close in difflib.get_close_matches(key[:MAX_NAME], known, n=1))
        remarks.append(f"ignored the unknown key {show(key)} in {kind}{hint}")
    return remarks


def look_alikes(names: Iterable[str], kind: str) -> list[str]:
    """One remark for each name that differs from an earlier one only in case, width or a full stop at its end."""
    first: dict[str, str] = {}
    plain = ((unicodedata.normalize("NFKC", name).casefold().rstrip(".。"), name) for name in dict.fromkeys(names))
    twins = ((first[key], name) for key, name in plain if first.setdefault(key, name) != name)
    return [f"took {a!r} and {b!r} as different {kind}" for a, b in islice(twins, 3)]


def check_format(document: Mapping[str, object], newest: int, where: str) -> None:
    version = integer(document.get("format", 1), f"{where}, format", 1, 2**31)
    if version > newest:
        raise InputError(f"{where} has format {version}, but this Hitless reads up to format {newest}; upgrade it")


def show(value: object) -> str:
    """A value for a message: quoted, and never long."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _scaled(amount: float, factor: float | None, value: object, where: str, expected: str) -> float:
    if factor is None or not math.isfinite(amount * factor):
        raise InputError(f"{where}: {show(value)} is not {expected}")
    if amount < 0:
        raise InputError(f"{where}: {show(value)} is negative")
    if amount * factor > LARGEST:
        raise InputError(f"{where}: {show(value)} is larger than the limit of {LARGEST:g}")
    return amount if factor == 1 else float(f"{amount * factor:.12g}")


def _quantity(value: object, where: str, mark: Mark) -> tuple[float, str]:
    amount, unit = math.nan, ""
    try:
        if isinstance(value, int | float) and not isinstance(value, bool):
            amount = float(value)
        elif isinstance(value, str) and len(value) < 100:
            text = unicodedata.normalize("NFKC", value).strip().replace("−", "-").replace("’", "'")
            if match := _QUANTITY.fullmatch(text):
                amount, unit = float(_plain(match[1].strip(), where, mark)), match[2]
    except (ValueError, OverflowError):
        pass
    if not math.isfinite(amount):
        raise InputError(f"{where}: {show(value)} is not a number")
    return amount, unit


def is_ambiguous(digits: str) -> bool:
    """Whether the one mark in a number could as well set off thousands as decimals."""
    return re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", digits) is not None


def _plain(digits: str, where: str, mark: Mark) -> str:
    """A number as float() reads it: no thousands marks, and a point for decimals."""
    if is_ambiguous(digits):
        head, used, tail = digits[:-4], digits[-4], digits[-3:]
        if mark is None:
            whole, decimal = head + tail, float(f"{head}.{tail}")
            raise InputError(f"{where}: {digits!r} could be {whole} or {decimal:g}; write {whole} or {digits}0")
        return f"{head}.{tail}" if used == mark else head + tail
    if grouped := re.fullmatch(r"([+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?", digits):
        return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    return digits.replace(",", ".")
