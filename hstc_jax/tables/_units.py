"""The unit of a table's values, from all that the file and the user say about it."""

import math
import re
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hstc_jax.tables._cells import Cells
from hstc_jax.tables._headers import (
    DB,
    DB_HZ,
    DBM,
    DECIBELS,
    LINEAR,
    QUALIFIERS,
    QUANTITIES,
    canonical,
    kind_of,
    unit_in,
    unit_named,
    words_of,
)
from hstc_jax.tables._layout import CN0, POWER, Layout, Wanted, quoted
from hstc_jax.tables._numbers import UNIT_SUFFIX, blanks
from hstc_jax.tables._rows import Row, Rows

_UNIT = re.compile(
    rf"(?<![a-z])(?:{DECIBELS}|decibels?|(?<!non-)linear"
    r"(?= *(?:$|[^\w -]|scale|unit|ratio|power|value|terms|not |snr|gain|and |to )))(?![a-z0-9])"
)
# "3 dB", "not dB", "from dB"; and "dB: 20", "dB/10", "dB to linear"
_NO_STATEMENT_AFTER = re.compile(r"(?:(?<![\w/])\d[\d.,]*|\b(?:not|from|than|of|no)(?: in)?) ?$")
_NO_STATEMENT_BEFORE = re.compile(r"\W*[:=,] *[-+]?[\d.,]+\W*$|/|\W*(?:converted )?(?:to|into) ")
_DATABASE = re.compile(r"(?<=\w[ .])(?<!\b[Ii][Nn] )(?<![Ss][Nn][Rr] )(?:db|DB)\b")
OTHER_QUANTITIES = (
    rf"(?:antenna|tx|transmit|{QUALIFIERS})\w*(?: (?:snr|gain|power))?"
    rf"|{'|'.join(QUANTITIES.values())}"
    r"|gains?|loss(?:es)?|power|noise|attenuation|fading|shadowing|eirp|rsrp|rsrq"
)
_EVERYTHING = re.compile(
    r"^\W*(?:in\W*)?$|\b(?:values?|units?|all|data|figures|numbers|readings|samples|scale|levels"
    r"|measured|measurements?|survey|results)\b"
)


def units_stated(line: str, subject: str) -> Iterator[str]:
    """In a title or a comment. `subject` is a pattern for the column's name, in lower case.

    Only plain statements count. What is missed still gets the notice for a column with no unit.
    """
    ours = rf"(?<![a-z])(?:{subject})(?![a-z])"
    text = _DATABASE.sub("", " ".join(line[:1000].split())).casefold()
    for sentence in re.split(r";|\. ", text):
        start = 0
        for unit in _UNIT.finditer(sentence):
            before, after = sentence[start : unit.start()], sentence[unit.end() :]
            if _NO_STATEMENT_AFTER.search(before) or _NO_STATEMENT_BEFORE.match(after):
                continue
            leads = not re.search(r"\w", before) and re.match(rf" {ours}", after)
            if leads or _is_about(before, ours, first=start == 0):
                yield unit_named(unit[0]) or unit[0]
            start = unit.end()


def _is_about(clause: str, ours: str, *, first: bool) -> bool:
    """Whether the last thing that it names is ours, or is listed with ours."""
    other = rf"\b(?:{OTHER_QUANTITIES})\b"
    named = list(re.finditer(rf"(?P<ours>{ours})|{other}", clause))
    if not named:
        return first and bool(_EVERYTHING.search(clause))
    while not named[-1]["ours"] and len(named) > 1:
        last = named.pop()
        if not re.fullmatch(r" ?(?:and|&|/) ?", clause[named[-1].end() : last.start()]):
            return False
    return bool(named[-1]["ours"])


_MAX_UNITS = 100  # more spellings than that must hold a contradiction
_OTHER_UNIT = re.compile(r"[\[(].*[\])]|[mµn]?s|sec|UTC|[kM]?Hz|k?m|°?C|deg|%|hPa|-")
# A column that is called C/N0 or RSSI is often said, loosely, to be in dB.
_EXACTLY = {"cn0": DB_HZ, "power": DBM}


class Claim(NamedTuple):
    """`inferred` if it rests on our reading of a sentence, which a flag can overrule."""

    unit: str
    source: str
    inferred: bool = False


class Values(NamedTuple):
    """The columns that hold a table's SNRs or gains, under our `name` for them."""

    rows: Rows
    places: Sequence[int]
    name: str

    @property
    def headers(self) -> list[str]:
        return [self.rows.header[place].strip() for place in self.places]

    @property
    def shown(self) -> str:
        """For a message. A matrix has one name for all its columns."""
        return quoted(self.rows.header, self.places[: 1 if self.rows.sheet.users else None])

    @property
    def kind(self) -> str:
        return (kind_of(self.headers[0]) or "").removeprefix("mean_")

    def can_be_in(self, unit: str | None) -> bool:
        """Whether a statement that may be about another column can be about these."""
        return unit in (DB, LINEAR, DB_HZ) or (unit == DBM and self.name == POWER)


def unit_column(values: Values) -> int | None:
    """The place of a column that gives each row's unit, unless it is another quantity's."""
    header, after = values.rows.header, max(values.places) + 1
    stems = {canonical(x).removesuffix("db") for x in {values.name, *values.headers}}
    found = {}
    for place, cell in enumerate(header):
        if named := re.fullmatch(r"(.*?)units?|uom", canonical(cell)):
            others = place and re.search(rf"\b({OTHER_QUANTITIES})\b", words_of(header[place - 1]))
            if named[1] in stems or (not named[1] and (place == after or not others)):
                found[place] = (named[1] in stems, place == after)
    return max(found, key=found.__getitem__, default=None)


def without_units_row(values: Values, cells: Cells) -> tuple[Cells, list[Claim]]:
    """The first row is one of units if it gives ours, or leaves ours blank and has only units."""
    ours = np.array([cells.columns[place][0] for place in values.places], object)
    units = [unit_named(cell) for cell in ours[~blanks(ours)]]
    row = [cell.strip() for cell in dict(values.rows.first).get(cells.numbers[0], [])]
    filled = [*filter(None, row)]  # one alone may be a user called "m" with a blank SNR
    has_only_units = all(unit_named(cell) or _OTHER_UNIT.fullmatch(cell) for cell in filled)
    if all(units) if units else len(row) > len(ours) and len(filled) > 1 and has_only_units:
        return cells.only(slice(1, None)), [Claim(x, f"row {cells.numbers[0]}") for x in units if x]
    return cells, []


def claims_in(values: Values, cells: Cells) -> Iterator[Claim]:
    """What the headers, a unit column, the title and the comments say."""
    for header in dict.fromkeys(values.headers):
        ours = canonical(header) in ("snrdb", "meansnrdb", "gaindb")
        if unit := DB if ours else unit_in(header):
            yield Claim(unit, f"the header {header!r}")
    yield from _claims_in_column(values, cells)
    yield from _claims_in_text(values, values.rows.sheet.top[: values.rows.index] + cells.comments)


def _claims_in_column(values: Values, cells: Cells) -> Iterator[Claim]:
    if (place := unit_column(values)) is None:
        return
    codes, distinct = cells.coded(place)
    beside = place == max(values.places) + 1
    units = {*map(unit_named, distinct)} - {None, "W"}  # W may be one of units A to Z
    if not any(beside or values.can_be_in(unit) for unit in units):
        return  # it names devices, or is about something else
    for code, cell in enumerate(distinct[:_MAX_UNITS]):
        row = cells.numbers[np.argmax(codes == code)]
        source = f"row {row} of {quoted(values.rows.header, [place])}"
        yield Claim(unit_named(cell) or (repr(cell[:30]) if cell.strip() else "nothing"), source)


def _claims_in_text(values: Values, rows: Sequence[Row]) -> Iterator[Claim]:
    kind = {CN0: "cn0", POWER: "power"}.get(values.name) or values.kind
    kind = kind or ("" if "gain" in values.name else "snr")
    names = [re.escape(header.casefold()) for header in values.headers[:1] if len(header) > 2]
    subject = "|".join([QUANTITIES.get(kind, "gains?"), *names])
    for number, row in rows:
        aligned = [unit_named(row[x]) if x < len(row) else None for x in values.places]
        if len(row) == len(values.rows.header) > 1 and all(aligned) and not row[0].strip():
            yield from (Claim(unit, f"row {number}") for unit in aligned if unit)
            continue
        for unit in units_stated(", ".join(filter(str.strip, row)), subject):
            if values.can_be_in(unit):
                yield Claim(unit, f"the text in row {number}", inferred=True)


def claims_after_numbers(values: Values, cells: Cells, *, alone: bool) -> Iterator[Claim]:
    """As in "9 dB". If this is `alone` in giving the unit, every number must have it."""
    texts = cells.across(values.places)
    if "db" not in "".join(texts.tolist()).lower():
        return
    seen: dict[str | None, int] = {}
    for index in np.flatnonzero(~blanks(texts)).tolist():
        suffix = UNIT_SUFFIX.search(texts[index].strip())
        seen.setdefault(suffix and unit_named(suffix[0]), index)
    for unit, index in seen.items():
        if unit or (alone and len(seen) > 1):
            yield Claim(unit or "no unit", f"row {cells.numbers[index // len(values.places)]}")


def _unit_of(ours: str) -> str:
    return {CN0: DB_HZ, POWER: DBM}.get(ours, DB if ours.endswith("_db") else LINEAR)


def zero_db(
    values: Values, claims: Sequence[Claim], layout: Layout, wanted: Wanted, notices: list[str]
) -> float | None:
    """The level that is an SNR of 0 dB, or None if the values are linear."""
    column, flag = values.shown, _unit_of(values.name)
    exact = _EXACTLY.get(values.kind)
    if exact and flag == exact:
        claims = [x._replace(unit=exact) if x.unit == DB else x for x in claims]
    for claim in claims[1:]:
        if claim.unit != claims[0].unit:
            raise ValueError(
                f"the file contradicts itself about the unit of {column}: {claims[0].source} says "
                f"{claims[0].unit}, and {claim.source} says {claim.unit}; mend it, or keep the "
                "rows of one unit with --where"
            )
    unit, inferred = flag, all(claim.inferred for claim in claims)
    if values.name in layout.given or values.name in (CN0, POWER):
        if claims and claims[0].unit != flag:
            said = f"{claims[0].source} says {claims[0].unit}"
            clash = f"{column} is given as {values.name}, but {said}"
            if not inferred:
                raise ValueError(clash + _remedy(values, claims[0].unit, wanted))
            notices.append(f"warning: {clash}; it is read as {flag}")
    elif claims:
        unit = claims[0].unit
        if inferred and unit != LINEAR:
            notices.append(f"{column} is read as {unit}, as {claims[0].source} says")
    else:
        notices.append(
            f"{column} states no unit, so it is read as linear. If it is in dB, add "
            f"{column_flag(f'{values.name}_db', values.headers[0])}; to confirm linear, add "
            f"{column_flag(values.name, values.headers[0])}"
        )
    return _zero_of(unit, column, wanted)


def _zero_of(unit: str, column: str, wanted: Wanted) -> float | None:
    bandwidth = wanted.bandwidth_hz and 10 * math.log10(wanted.bandwidth_hz)
    zeros = {
        DB_HZ: ("--bandwidth-hz", CN0, bandwidth),
        DBM: ("--noise-dbm", POWER, wanted.noise_dbm),
    }
    for its_unit, (flag, ours, zero) in zeros.items():
        if unit == its_unit and zero is None:
            raise ValueError(f"{column} is in {unit}, so an SNR needs {flag}")
        if unit != its_unit and zero is not None:
            raise ValueError(
                f"{flag} is for a column in {its_unit}, but {column} is read as {unit}; leave it "
                f"out, or name that column with --column {ours}=NAME"
            )
    if unit not in (LINEAR, DB, *zeros):
        raise ValueError(f"{column} is in {unit}; convert it to dBm, or if it is an SNR to dB")
    return zeros[unit][2] if unit in zeros else None if unit == LINEAR else 0.0


def _remedy(values: Values, unit: str, wanted: Wanted) -> str:
    stem = wanted.quantities[0] if values.name in (CN0, POWER) else values.name.removesuffix("_db")
    ours = {
        DB: f"{stem}_db",
        LINEAR: stem,
        DB_HZ: f"{CN0}, with --bandwidth-hz",
        DBM: f"{POWER}, with --noise-dbm",
    }
    return f"; give it as {ours[unit]}" if unit in ours else "; convert it to dBm"


def column_flag(ours: str, theirs: str) -> str:
    return f"--column {shlex.quote(f'{ours}={theirs.strip()}')}"
