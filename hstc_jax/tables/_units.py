"""The unit of a table's values, from all that the file and the user say about it."""

import math
import re
from collections.abc import Iterator

import numpy as np

from hstc_jax.tables import _headers
from hstc_jax.tables._headers import DB, DB_HZ, DBM, LINEAR, canonical, unit_named
from hstc_jax.tables._numbers import UNIT_SUFFIX, blanks
from hstc_jax.tables._options import CN0, POWER, Wanted, column_flag
from hstc_jax.tables._sentences import OTHER_QUANTITIES, units_stated
from hstc_jax.tables._table import Claim, Table

_MAX_UNITS = 100  # more spellings than that must hold a contradiction
_OTHER_UNIT = re.compile(r"[\[(].*[\])]|[mµn]?s|sec|UTC|[kM]?Hz|k?m|°?C|deg|%|hPa|-")
# A column that is called C/N0 or RSSI is often said, loosely, to be in dB.
_EXACTLY = {"cn0": DB_HZ, "power": DBM}


def _can_be_in(table: Table, unit: str | None) -> bool:
    """Whether a statement that may be about another column can be about the values."""
    return unit in (DB, LINEAR, DB_HZ) or (unit == DBM and table.value == POWER)


def unit_column(table: Table) -> list[int]:
    """The place of any column that gives each row's unit, unless it is another quantity's."""
    header, places, found = table.sheet.header, table.layout.value_places, {}
    stems = {canonical(x).removesuffix("db") for x in {table.value, *(header[k] for k in places)}}
    for place, cell in enumerate(header if places else ()):
        if named := re.fullmatch(r"(.*?)units?|uom", canonical(cell)):
            follows_ours, before = place == max(places) + 1, _headers.words_of(header[place - 1])
            follows_other = place and re.search(rf"\b({OTHER_QUANTITIES})\b", before)
            if named[1] in stems or (not named[1] and (follows_ours or not follows_other)):
                found[place] = (named[1] in stems, follows_ours)
    return sorted(found, key=found.__getitem__, reverse=True)[:1]


def take_units_row(table: Table) -> None:
    """The first row is one of units if it gives ours, or leaves ours blank and has only units."""
    cells, number = table.cells, table.cells.numbers[0]
    ours = cells.only(slice(1)).across(table.layout.value_places)
    units = [unit_named(cell) for cell in ours[~blanks(ours)]]
    row = [cell.strip() for cell in dict(table.sheet.first).get(number, [])]
    filled = [*filter(None, row)]  # one alone may be a user called "m" with a blank SNR
    has_only_units = all(unit_named(cell) or _OTHER_UNIT.fullmatch(cell) for cell in filled)
    if all(units) if units else len(row) > len(ours) and len(filled) > 1 and has_only_units:
        table.cells = cells.only(slice(1, None))
        table.claims += [Claim(unit, f"row {number}") for unit in units if unit]


def _claims_in_headers(table: Table) -> Iterator[Claim]:
    for header in dict.fromkeys(table.headers(table.value)):
        ours = canonical(header) in ("snrdb", "meansnrdb", "gaindb")
        if unit := DB if ours else _headers.unit_in(header):
            yield Claim(unit, f"the header {header!r}")


def _claims_in_column(table: Table) -> Iterator[Claim]:
    """Unless it names devices, or is about something else."""
    for place in unit_column(table):
        codes, distinct = table.cells.coded(place)
        beside = place == max(table.layout.value_places) + 1
        units = {*map(unit_named, distinct)} - {None, "W"}  # W may be one of units A to Z
        is_ours = any(beside or _can_be_in(table, unit) for unit in units)
        for code, cell in enumerate(distinct[:_MAX_UNITS] if is_ours else ()):
            row = table.cells.numbers[np.argmax(codes == code)]
            unit = unit_named(cell) or (repr(cell[:30]) if cell.strip() else "nothing")
            yield Claim(unit, f"row {row} of {table.quoted([place])}")


def _claims_in_text(table: Table) -> Iterator[Claim]:
    sheet, header = table.sheet, table.headers(table.value)[0]
    kind = {CN0: "cn0", POWER: "power"}.get(table.value) or _headers.quantity_of(header)
    subject = _headers.QUANTITIES.get(kind or ("" if table.layout.is_gain else "snr"), "gains?")
    subject += f"|{re.escape(header.casefold())}" * (len(header) > 2)
    for number, row in sheet.top[: sheet.index] + table.cells.comments:
        aligned = [unit_named(row[x]) if x < len(row) else None for x in table.layout.value_places]
        if len(row) == len(sheet.header) > 1 and all(aligned) and not row[0].strip():
            yield from (Claim(unit, f"row {number}") for unit in aligned if unit)
            continue
        for unit in units_stated(", ".join(filter(str.strip, row)), subject):
            if _can_be_in(table, unit):
                yield Claim(unit, f"the text in row {number}", inferred=True)


def _claims_after_numbers(table: Table, *, alone: bool) -> Iterator[Claim]:
    """As in "9 dB". If this is `alone` in giving the unit, every number must have it."""
    texts = table.cells.across(places := table.layout.value_places)
    if "db" not in "".join(texts.tolist()).lower():
        return
    seen: dict[str | None, int] = {}
    for index in np.flatnonzero(~blanks(texts)).tolist():
        suffix = UNIT_SUFFIX.search(texts[index].strip())
        seen.setdefault(suffix and unit_named(suffix[0]), index)
    for unit, index in seen.items():
        if unit or (alone and len(seen) > 1):
            yield Claim(unit or "no unit", f"row {table.cells.numbers[index // len(places)]}")


def zero_db(table: Table) -> float | None:
    """The level that is an SNR of 0 dB, or None if the values are linear."""
    name, layout, header = table.value, table.layout, table.headers(table.value)[0]
    column = table.quoted(layout.value_places[: 1 if table.sheet.users else None])
    unit = {CN0: DB_HZ, POWER: DBM}.get(name, DB if name.endswith("_db") else LINEAR)
    claims = [*_claims_in_headers(table), *_claims_in_column(table), *_claims_in_text(table)]
    claims += table.claims
    claims += _claims_after_numbers(table, alone=not claims and name not in layout.given)
    if unit == _EXACTLY.get(_headers.quantity_of(header)):
        claims = [x._replace(unit=unit) if x.unit == DB else x for x in claims]
    for claim in (x for x in claims if x.unit != claims[0].unit):
        raise ValueError(
            f"the file contradicts itself about the unit of {column}: {claims[0].source} says "
            f"{claims[0].unit}, and {claim.source} says {claim.unit}; mend it, or keep the "
            "rows of one unit with --where"
        )
    inferred = all(claim.inferred for claim in claims)
    if name in layout.given or name in (CN0, POWER):
        if claims and claims[0].unit != unit:
            clash = f"{column} is given as {name}, but {claims[0].source} says {claims[0].unit}"
            if not inferred:
                raise ValueError(clash + _remedy(name, claims[0].unit, table.wanted))
            table.notices.append(f"warning: {clash}; it is read as {unit}")
    elif claims:
        unit = claims[0].unit
        if inferred and unit != LINEAR:
            table.notices.append(f"{column} is read as {unit}, as {claims[0].source} says")
    else:
        table.notices.append(
            f"{column} states no unit, so it is read as linear. If it is in dB, add "
            f"{column_flag(f'{name}_db', header)}; to confirm linear, add "
            f"{column_flag(name, header)}"
        )
    return _zero_of(unit, column, table.wanted)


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


def _remedy(name: str, unit: str, wanted: Wanted) -> str:
    stem = wanted.quantities[0] if name in (CN0, POWER) else name.removesuffix("_db")
    ours = {DB: f"{stem}_db", LINEAR: stem}
    ours |= {DB_HZ: f"{CN0}, with --bandwidth-hz", DBM: f"{POWER}, with --noise-dbm"}
    return f"; give it as {ours[unit]}" if unit in ours else "; convert it to dBm"
