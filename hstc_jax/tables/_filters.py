"""Rows that are left out on request, rows that may not be data, and users who share a name."""

import re
import shlex
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hstc_jax.tables._cells import Cells
from hstc_jax.tables._headers import QUALIFIERS, is_a_time, is_number, kind_of, words_of
from hstc_jax.tables._layout import (
    FIT_WARNINGS,
    OWNERS,
    Layout,
    NoSuchColumn,
    Wanted,
    columns_called,
    listed,
    quoted,
)
from hstc_jax.tables._numbers import blanks
from hstc_jax.tables._rows import Rows
from hstc_jax.tables._units import column_flag
from hstc_jax.tables._workbook import Summary, Uncalculated

_NAMES = (*OWNERS, "slot")
_MAX_VALUES_LISTED = 12
_SUMS = (
    r"(?:grand |sub-? ?)?totals?|totale|sum|summe|gesamt|averages?|avg|mean|mittelwert|moyenne"
    r"|promedio|合计|总计|平均值?|合計|итого"
)
_SUMMARY = re.compile(
    rf"[^\w\n]*(?:(?:{_SUMS})(?:\W.*)?|.*\W(?:total|average)|median|min(?:imum)?|max(?:imum)?"
    r"|std|st\.? ?dev|standard deviation|count|overall)[^\w\n]*",
    re.IGNORECASE,
)


class Filter(NamedTuple):
    """Rows with one of the `values` in this column are the ones to `keep`, or to leave out."""

    place: int
    header: str
    values: Sequence[str]
    keep: bool


def filters_of(header: Sequence[str], layout: Layout, wanted: Wanted) -> list[Filter]:
    """Each names its column as the file does or, failing that, as we do."""
    filters = []
    for keep, given in ((True, wanted.where), (False, wanted.exclude)):
        for name, values in given.items():
            try:
                places = columns_called(header, [name])
            except NoSuchColumn:
                if not (places := layout.places.get(name, [])):
                    raise
            if len(places) > 1:
                raise ValueError(f"--where needs one column, not {quoted(header, places)}")
            filters.append(Filter(places[0], quoted(header, places), values, keep))
    return filters


def kept_by(filters: Sequence[Filter], cells: Cells, notices: list[str]) -> Cells:
    """A value that no row has may be a slip, which would change the result."""
    kept = np.ones(len(cells), bool)
    for place, header, values, keep in filters:
        codes, distinct = cells.coded(place)
        present = [_comparable(cell) for cell in distinct]
        for value in (x for x in values if _comparable(x) not in present):
            shown = listed(distinct, _MAX_VALUES_LISTED, 40)
            problem = f"no row has {value!r} in the column {header}, which holds {shown}"
            if keep:
                raise ValueError(problem)
            notices.append(problem)
        chosen = {*map(_comparable, values)}
        kept &= np.array([cell in chosen for cell in present])[codes] == keep
    if not kept.any():
        raise ValueError("no row meets every --where")
    return cells.only(kept) if filters else cells


def _comparable(text: str) -> str:
    """Case and trailing decimal zeros do not matter, so 7.0 is 7. Leading zeros do."""
    text = " ".join(unicodedata.normalize("NFC", text).casefold().split())
    number = re.fullmatch(r"([+-]?\d+)[.,](\d*?)0*", text)
    return f"{number[1]}.{number[2]}".removesuffix(".") if number else text


def without_blanks(cells: Cells, layout: Layout, notices: list[str]) -> Cells:
    blank = np.zeros(len(cells), bool)
    for ours, places in layout.places.items():
        if ours != FIT_WARNINGS and not (layout.wide and ours in (layout.value, *OWNERS)):
            for place in places:
                blank |= blanks(cells.columns[place], names=ours in _NAMES)
    if blank.all():
        raise ValueError("every row has a blank, so --skip-blank leaves none")
    first = f", starting with row {cells.numbers[blank.argmax()]}" * bool(blank.any())
    notices.append(f"skipped {blank.sum():,} of {len(cells):,} rows for a blank{first}")
    return cells.only(~blank)


def refuse_uncalculated(rows: Rows, cells: Cells, places: Sequence[int]) -> None:
    for place in () if rows.sheet.delimiter or rows.sheet.arrays else places:
        for number, cell in zip(cells.numbers, cells.columns[place], strict=True):
            if isinstance(cell, Uncalculated):
                raise ValueError(
                    f"row {number}, column {quoted(rows.header, [place])}: the formula "
                    f"{cell[:100]!r} was never calculated; open the workbook in a spreadsheet "
                    "program, recalculate it and save it"
                )


def label_places(layout: Layout) -> list[int]:
    """Where someone would type "Total": among the names, first, or just before the values."""
    names = {place for ours in _NAMES for place in layout.places.get(ours, [])}
    before = max(min(layout.value_places, default=0) - 1, 0)
    return sorted(names | ({0, before} - {*layout.used}))


def summaries(rows: Rows, cells: Cells, layout: Layout) -> Iterator[str]:
    """Doubts about a Total and the like. None is left out unasked: a user may have that name."""
    for place in label_places(layout):
        column, distinct = cells.columns[place], cells.coded(place)[1].tolist()
        labels = distinct if len(distinct) > 1 and re.search(r"[^\W\d_]", "".join(distinct)) else []
        if {"heavy", "light"} & {*map(str.lower, labels)}:  # then "average" is a shadowing
            labels = [label for label in labels if label.lower() != "average"]
        if found := [x for x in labels if len(x) < 60 and _SUMMARY.fullmatch(x.strip())][:5]:
            shown = [f"{cells.numbers[np.argmax(column == x)]} ({x!r})" for x in found]
            name = rows.header[place].strip()
            flags = " ".join(f"--where {shlex.quote(f'{name}!={x.strip()}')}" for x in found)
            remedy = f"to leave it out, add {flags}" if name else "delete it if so"
            yield f"row {' and row '.join(shown)} may sum up the others; {remedy}"
    for place in layout.value_places if layout.wide and not rows.sheet.users else ():
        if re.search(rf"\b(?:{_SUMS}|{QUALIFIERS})\b", words_of(cell := rows.header[place])):
            yield f"the column {cell!r} may sum up others; if so, give --column for the rest alone"
    if not (rows.sheet.delimiter or rows.sheet.arrays):
        marks = [[isinstance(x, Summary) for x in cells.columns[k]] for k in layout.value_places]
        if 0 < len(sums := np.flatnonzero(np.any(marks, 0))) <= len(cells) / 2:  # no moving average
            yield f"row {cells.numbers[sums[0]]} has a formula that sums up other rows; delete it"


_SYSTEM = re.compile(r"\b(constellation|gnss|system|network|pan)(id|type)?\b")
_PATH = re.compile(r"\b(signal|gateway|gw|receiver|antenna|band|channel|frequency)\b")
_MAX_VALUES = 10  # in a column that parts users
_MAX_COLUMNS = 12


def names_a_system(header: str) -> bool:
    return bool(_SYSTEM.search(words_of(header)))


def _is_named_so(header: str) -> bool:
    return names_a_system(header) or bool(_PATH.search(words_of(header)))


def telling_columns(rows: Rows) -> list[int]:
    """The columns of times, and those that could part users, by their name or by their words."""
    times, named, words = [], [], []
    for place, header in enumerate(rows.header[:1000]):
        top = {row[place].strip() for _, row in rows.first if place < len(row)} - {""}
        if is_a_time(header):
            times.append(place)
        elif (kind := kind_of(header)) is None and _is_named_so(header):
            named.append(place)
        elif (
            kind in (None, "user") and 0 < len(top) <= _MAX_VALUES and not any(map(is_number, top))
        ):
            words.append(place)
    return times[:_MAX_COLUMNS] + (named + words)[:_MAX_COLUMNS]


def _distinct(cells: Cells, places: Sequence[int]) -> int:
    codes = np.zeros(len(cells), int)
    for more, values in map(cells.coded, places):
        codes = pd.factorize(codes * len(values) + more)[0]
    return int(codes.max(initial=-1)) + 1


def parting(
    rows: Rows, cells: Cells, owner: Sequence[int], slot: Sequence[int], *, has_slots: bool
) -> tuple[int | None, list[int]]:
    """The column of times, unless the `slot` is known, and those that part a name at one time.

    Samples with no time repeat a name as a matter of course, so only a system parts those.
    """
    header, keys = rows.header, [*owner, *slot]
    columns = [place for place in telling_columns(rows) if place not in keys]
    times = [x for x in columns if is_a_time(header[x])]
    time = max([] if slot else times, key=lambda x: _distinct(cells, [*keys, x]), default=None)
    if time is not None and (
        not has_slots or _distinct(cells, [*keys, time]) > _distinct(cells, keys)
    ):
        keys.append(time)
    else:
        time = None
    is_timed, parts = has_slots or time is not None, list[int]()
    for place in (x for x in columns if x not in times and len(cells.coded(x)[1]) <= _MAX_VALUES):
        if names_a_system(header[place]):  # its satellites may never be in view together
            parts_them = _distinct(cells, [*owner, place]) > _distinct(cells, owner)
        else:
            before, after = (_distinct(cells, [*keys, *parts, *x]) for x in ([], [place]))
            is_enough = _is_named_so(header[place]) or after == len(cells)
            parts_them = is_timed and is_enough and after > before
        parts += [place] * parts_them
    return time, parts


def merged_users(rows: Rows, cells: Cells, layout: Layout) -> list[str]:
    """A doubt about samples, if one name in them stands for several users."""
    ours = next(x for x in OWNERS if x in layout.places)
    owner = layout.places[ours]
    parts = [x for x in parting(rows, cells, owner, [], has_slots=False)[1] if x not in layout.used]
    if not parts or (ours == "group" and not any(names_a_system(rows.header[x]) for x in parts)):
        return []
    named = [*parts, *(owner if ours not in layout.given else [])]
    flags = " ".join(column_flag(ours, rows.header[place]) for place in named)
    return [
        f"a name in {quoted(rows.header, owner)} stands for rows that {quoted(rows.header, parts)} "
        f"tells apart; to part them, add {flags}"
    ]
