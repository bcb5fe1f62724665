"""Two-line element sets, with or without a name above each.

Libraries read a shifted column or skip a short line without a word, so every field is checked here.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from sgp4.io import compute_checksum

from hstc_jax._core.text import errors_in
from hstc_jax.orbits._elements import ElementSet, catalogue_number, element, refuse_other_theory

_WIDTH = 69
_LONGEST_NAME = 40
_BLANK_COLUMNS = {"1": (1, 8, 17, 32, 43, 52, 61, 63), "2": (1, 7, 16, 25, 33, 42, 51)}
_ON_SECOND_LINE = {
    "INCLINATION": slice(8, 16),
    "RA_OF_ASC_NODE": slice(17, 25),
    "ARG_OF_PERICENTER": slice(34, 42),
    "MEAN_ANOMALY": slice(43, 51),
    "MEAN_MOTION": slice(52, 63),
}
_FIRST_YEAR = 1957

Line = tuple[int, str]


def kind_of(line: str) -> str:
    """Which of a set's two lines this is, however damaged; empty for a name."""
    begins_so = re.match(r"[12] +[A-Z]?\d{4,5}[A-Z]?\b", line)
    return line[0] if begins_so or (line[:2] in ("1 ", "2 ") and len(line) > _LONGEST_NAME) else ""


def filled_lines(text: str) -> list[Line]:
    """Without comments, and with the spaces that a web page or a word processor swapped."""
    plain = re.sub(r"[^\S\n]", " ", re.sub("[\u200b\ufeff]", "", text))
    lines = enumerate(map(str.strip, plain.split("\n")), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def element_sets(lines: list[Line]) -> Iterator[ElementSet]:
    rest = iter(lines)
    for top in rest:
        first = top if kind_of(top[1]) else _next_of_kind("1", top, rest)
        if kind_of(first[1]) == "2":
            raise ValueError(f"line {first[0]}: this is a set's second line, with no first above")
        name = "" if top is first else top[1].removeprefix("0 ").strip()
        yield _element_set(name, first, _next_of_kind("2", first, rest))


def _next_of_kind(kind: str, above: Line, rest: Iterator[Line]) -> Line:
    line = next(rest, None)
    if line is not None and kind_of(line[1]) == kind:
        return line
    if kind == "1":
        raise ValueError(
            f"line {above[0]}: {above[1][:_LONGEST_NAME]!r} has no first line of elements under "
            "it; if it is not a satellite's name, put # before it"
        )
    with errors_in(f"line {above[0]}"):
        _check_layout(_without_extra_columns(above[1]))
    raise ValueError(f"line {above[0]}: this set's second line is missing")


def _element_set(name: str, first: Line, second: Line) -> ElementSet:
    one, two = _without_extra_columns(first[1]), _without_extra_columns(second[1])
    # If one line alone is short, it has lost a character that may have been anywhere.
    if unchecked := len(one) == len(two) == _WIDTH - 1 and (one + two).isascii():
        one, two = (line + str(compute_checksum(line)) for line in (one, two))
    with errors_in(f"line {first[0]}"):
        _check_layout(one)
        refuse_other_theory(one[62])
        number, epoch = catalogue_number(one[2:7]), _epoch(one[18:32])
        mean = {"BSTAR": _drag(one[53:61])}
    with errors_in(f"line {second[0]}"):
        _check_layout(two)
        if (other := catalogue_number(two[2:7])) != number:
            raise ValueError(f"this is satellite {other}, but the line above is {number}")
        mean |= {key: element(key, two[columns]) for key, columns in _ON_SECOND_LINE.items()}
        mean["ECCENTRICITY"] = element("ECCENTRICITY", "0." + two[26:33].lstrip().rjust(7, "0"))
    return ElementSet(f"line {first[0]}", name, number, epoch, mean, lacks_checksums=unchecked)


def _without_extra_columns(line: str) -> str:
    """Some programs keep a span of time or a remark after the elements."""
    return line[:_WIDTH].rstrip() if line[_WIDTH : _WIDTH + 1] == " " else line


def _check_layout(line: str) -> None:
    if not line.isascii():
        odd = next(letter for letter in line if not letter.isascii())
        raise ValueError(f"column {line.index(odd) + 1} holds {odd!r}, which is not plain ASCII")
    if len(line) != _WIDTH:
        cause = "something was added to it"
        if len(line) < _WIDTH:
            cause = "it is cut short" if "  " in line else "its spaces are collapsed, or it is cut"
        raise ValueError(
            f"this line has {len(line)} characters and needs {_WIDTH}: {cause}; save the file "
            "again as plain text"
        )
    for column in (column for column in _BLANK_COLUMNS[line[0]] if line[column] != " "):
        raise ValueError(f"column {column + 1} must be a space, so the fields are out of place")
    if line[-1] != str(expected := compute_checksum(line)):
        raise ValueError(
            f"bad checksum: the line ends in {line[-1]} but adds up to {expected}, so it was "
            "edited or damaged"
        )


def _epoch(text: str) -> datetime:
    if not re.fullmatch(r"\d\d *\d+\.\d+", text) or float(text[2:]) >= 368:
        raise ValueError(f"the epoch must be a year and its day, as 26060.5 is, not {text!r}")
    year = _FIRST_YEAR + (int(text[:2]) - _FIRST_YEAR) % 100
    microseconds = round((Decimal(text[2:]) - 1) * 86_400_000_000)
    return datetime(year, 1, 1, tzinfo=UTC) + timedelta(microseconds=microseconds)


def _drag(text: str) -> float:
    """12345-4 is 0.12345e-4."""
    if not (parts := re.fullmatch(r"([ +-]?)(\d{5})([ +-])(\d\d?)", text)):
        raise ValueError(f"BSTAR must be five digits and an exponent, as 12345-4 is, not {text!r}")
    sign, digits, exponent_sign, exponent = (part.strip() for part in parts.groups())
    return float(f"{sign}0.{digits}e{exponent_sign}{exponent}")
