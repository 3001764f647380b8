"""What keys, column titles and labels say: `capacity_gbps`, `Delay (us)`, `OC-192`, `Traffic in Gbit/s`."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping

from topo.formats import values

Vocabulary = Mapping[str, Collection[str]]  # each field, and the words that people use for it

_FILLERS = ("in", "link", "edge")
_RATE_UNIT = r"(?:[kmgt](?:bps|b/s|bits?(?:/s|/sec|ps| per second)?|bytes?/s)|bps|b/s|(?:bit|byte)s?/s)"
_TIME_UNIT = r"(?:[mμun]s|msec|usec|(?:milli|micro|nano)seconds?)"
_UNIT_IN_TEXT = re.compile(rf"(\d\s?)?(?<![^\W\d_])({_RATE_UNIT}|{_TIME_UNIT})(?![^\W_])", re.IGNORECASE)

_NUMBER = r"\d+(?:[.,]\d+)*"
_LINES = {"t1": 1.544, "ds1": 1.544, "t3": 44.736, "ds3": 44.736, "e1": 2.048, "e3": 34.368}
_LINES |= {"fe": 100.0, "ge": 1000.0, "gbe": 1000.0, "gige": 1000.0}
_MULTIPLES = {"oc": 51.84, "stm": 155.52}  # Mbit/s of OC-1 and STM-1
_SPEED = re.compile(
    rf"""(?<![\w.,])(?:(?P<times>\d{{1,3}})\s*[x×*]\s*)?
    (?:(?P<number>{_NUMBER})\s*(?P<unit>{_RATE_UNIT.replace(" ", "[ ]")}|[mg]b[es]?|gige|(?-i:[MG]E?))
      |(?P<carrier>oc|stm)[- ]?(?P<level>\d{{1,4}})c?
      |(?P<line>(?-i:[TE][13]|[FG]E)|ds-?[13]|gbe|gige))
    (?:\s*[x×]\s*(?P<again>\d{{1,3}}))?(?!\w)""",
    re.IGNORECASE | re.VERBOSE,
)
_DELAY = re.compile(rf"(?<![\w.,]){_NUMBER}\s*{_TIME_UNIT}(?!\w)", re.IGNORECASE)
_VAGUE = re.compile(r"[<>≤≥](?<!->)|(?<![\w-])[\d.]+\s*[MG]?\s*[-–]\s*\d|\bN\s*[x×*]")  # bounds, ranges, N times


def field_of(title: str, known: Vocabulary) -> tuple[str, str] | None:
    """The field that a key or a column's title names, and its unit or "". A title may be only a unit, as "Gbps" is."""
    title = unicodedata.normalize("NFKC", title[:80])
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title)
    words = [word for word in re.findall(r"[^\W_]+(?:/s(?:ec)?\b)?", spaced) if word.casefold() not in _FILLERS]
    for length in range(len(words), 0, -1):
        stem, unit = "".join(words[:length]).casefold(), "".join(words[length:])
        bracketed = re.search(rf"[(\[]\s*(in )?{re.escape(unit)}\s*[)\]]", title)
        if not unit or bracketed or values.rate_unit(unit) or values.time_unit(unit):
            for field, stems in known.items():
                if stem in stems:
                    return field, unit
    unit = "".join(words)
    if "mbps" in known and re.fullmatch(_RATE_UNIT, unit, re.IGNORECASE):
        return "mbps", unit
    return ("delay_ms", unit) if "delay_ms" in known and unit.casefold() in ("ms", "msec") else None


def units_in(text: str) -> Iterator[tuple[str, str, bool]]:
    """Each unit in a heading or a label: the field that it suits, the unit, and whether it follows a number."""
    for match in _UNIT_IN_TEXT.finditer(unicodedata.normalize("NFKC", text[:300])):
        if values.rate_unit(match[2]):
            yield "mbps", match[2], bool(match[1])
        elif match[1] or (not match[2].isupper() and re.search(r"(?i)delay|latenc|[(\[]", text)):  # not the US, or "us"
            yield "delay_ms", match[2], bool(match[1])


def names_speed(label: str) -> bool:
    return _SPEED.search(label[:300]) is not None


def speed_in(label: str, where: str) -> float | None:
    """The Mbit/s in a label such as "45 Mbps DS-3", "OC-192c" or "4x1 Gbps + STM-1", unless that is in doubt."""
    label = label[:300]
    speeds = []
    for match in _SPEED.finditer(label):
        if match["carrier"]:
            mbps = _MULTIPLES[match["carrier"].lower()] * int(match["level"])
        elif match["line"]:
            mbps = _LINES[match["line"].lower().replace("-", "")]
        elif match["unit"].endswith(("B", "B/s", "Bps")) or ("," in match["number"] and "." not in match["number"]):
            return None  # on a map, GB/s means bits as often as bytes; and 1,500 may be 1.5
        else:
            unit = {"gige": "G", "mbs": "M", "gbs": "G"}.get(match["unit"].lower(), match["unit"])
            mbps = values.rate(match["number"] + unit, where) or 0.0
        speeds.append(round(mbps * int(match["times"] or 1) * int(match["again"] or 1), 6))
    if not speeds or _VAGUE.search(label):
        return None
    if "+" in label:
        return sum(speeds) or None
    return speeds[0] if 0 < max(speeds) <= 1.05 * min(speeds) else None  # one speed, perhaps under two names


def delay_in(label: str, where: str) -> float | None:
    """The milliseconds in a label such as "10G, 5 ms", unless that is in doubt."""
    found = _DELAY.findall(unicodedata.normalize("NFKC", label[:300]))
    return (
        values.delay(found[0], where, None if "," in found[0] else ".")
        if len(found) == 1 and not _VAGUE.search(label)
        else None
    )
