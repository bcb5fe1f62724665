"""Rows that are left out on request, rows that may not be data, and users who share a name."""

import re
import shlex
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hstc_jax.tables._cells import Cells
from hstc_jax.tables._headers import QUALIFIERS, is_a_time, is_number, kind_of, matching, words_of
from hstc_jax.tables._layout import OWNERS, Layout, columns_called, listed
from hstc_jax.tables._numbers import blanks
from hstc_jax.tables._options import FIT_WARNINGS, column_flag
from hstc_jax.tables._rows import Sheet
from hstc_jax.tables._table import Table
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


def _place_of(table: Table, name: str) -> int:
    """A filter names its column as the file does or, failing that, as we do."""
    if name in table and not matching(table.sheet.header, name):
        places = table.layout.places[name]
    else:
        places = columns_called(table.sheet.header, [name])
    if len(places) > 1:
        raise ValueError(f"--where needs one column, not {table.quoted(places)}")
    return places[0]


def filter_places(table: Table) -> list[int]:
    return [_place_of(table, name) for name in (*table.wanted.where, *table.wanted.exclude)]


def keep_filtered(table: Table) -> None:
    """A value that no row has may be a slip, which would change the result."""
    kept = np.ones(len(table), bool)
    for keep, filters in ((True, table.wanted.where), (False, table.wanted.exclude)):
        for name, values in filters.items():
            codes, distinct = table.cells.coded(place := _place_of(table, name))
            present = [_comparable(cell) for cell in distinct]
            for value in (x for x in values if _comparable(x) not in present):
                header, shown = table.quoted([place]), listed(distinct, _MAX_VALUES_LISTED, 40)
                problem = f"no row has {value!r} in the column {header}, which holds {shown}"
                if keep:
                    raise ValueError(problem)
                table.notices.append(problem)
            chosen = {*map(_comparable, values)}
            kept &= np.array([cell in chosen for cell in present])[codes] == keep
    if not kept.any():
        raise ValueError("no row meets every --where")
    table.cells = table.cells if kept.all() else table.cells.only(kept)


def _comparable(text: str) -> str:
    """Case and trailing decimal zeros do not matter, so 7.0 is 7. Leading zeros do."""
    text = " ".join(unicodedata.normalize("NFC", text).casefold().split())
    number = re.fullmatch(r"([+-]?\d+)[.,](\d*?)0*", text)
    return f"{number[1]}.{number[2]}".removesuffix(".") if number else text


def skip_blanks(table: Table) -> None:
    cells, layout, blank = table.cells, table.layout, np.zeros(len(table), bool)
    for ours, places in layout.places.items():
        if ours != FIT_WARNINGS and not (layout.wide and ours in (layout.value, *OWNERS)):
            for place in places:
                blank |= blanks(cells.columns[place], names=ours in _NAMES)
    if blank.all():
        raise ValueError("every row has a blank, so --skip-blank leaves none")
    first = f", starting with row {cells.numbers[blank.argmax()]}" * bool(blank.any())
    table.notices.append(f"skipped {blank.sum():,} of {len(cells):,} rows for a blank{first}")
    table.cells = cells.only(~blank)


def refuse_uncalculated(table: Table, places: Sequence[int]) -> None:
    for place in places if table.sheet.name else ():
        for number, cell in zip(table.cells.numbers, table.cells.columns[place], strict=True):
            if isinstance(cell, Uncalculated):
                raise ValueError(
                    f"row {number}, column {table.quoted([place])}: the formula "
                    f"{cell[:100]!r} was never calculated; open the workbook in a spreadsheet "
                    "program, recalculate it and save it"
                )


def label_places(layout: Layout) -> list[int]:
    """Where someone would type "Total": among the names, first, or just before the values."""
    names = {place for ours in _NAMES for place in layout.places.get(ours, [])}
    before = max(min(layout.value_places, default=0) - 1, 0)
    return sorted(names | ({0, before} - {*layout.used}))


def summaries(table: Table) -> Iterator[str]:
    """Doubts about a Total and the like. None is left out unasked: a user may have that name."""
    sheet, cells, layout = table.sheet, table.cells, table.layout
    for place in label_places(layout):
        column, distinct = cells.columns[place], cells.coded(place)[1].tolist()
        labels = distinct if len(distinct) > 1 and re.search(r"[^\W\d_]", "".join(distinct)) else []
        if {"heavy", "light"} & {*map(str.lower, labels)}:  # then "average" is a shadowing
            labels = [label for label in labels if label.lower() != "average"]
        if found := [x for x in labels if len(x) < 60 and _SUMMARY.fullmatch(x.strip())][:5]:
            shown = [f"{cells.numbers[np.argmax(column == x)]} ({x!r})" for x in found]
            name = sheet.header[place].strip()
            flags = " ".join(f"--where {shlex.quote(f'{name}!={x.strip()}')}" for x in found)
            remedy = f"to leave it out, add {flags}" if name else "delete it if so"
            yield f"row {' and row '.join(shown)} may sum up the others; {remedy}"
    for place in layout.value_places if layout.wide and not sheet.users else ():
        if re.search(rf"\b(?:{_SUMS}|{QUALIFIERS})\b", words_of(cell := sheet.header[place])):
            yield f"the column {cell!r} may sum up others; if so, give --column for the rest alone"
    if sheet.name:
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


def telling_columns(sheet: Sheet) -> list[int]:
    """The columns of times, and those that could part users, by their name or by their words."""
    times, named, words = [], [], []
    for place, header in enumerate(sheet.header[:1000]):
        top = {row[place].strip() for _, row in sheet.first if place < len(row)} - {""}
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


def parting(table: Table, owner: Sequence[int]) -> tuple[int | None, list[int]]:
    """The column of times, unless that of slots is known, and those that part a name at one time.

    Samples with no time repeat a name as a matter of course, so only a system parts those.
    """
    header, cells, slot = table.sheet.header, table.cells, table.layout.places.get("slot", [])
    keys, has_slots = [*owner, *slot], "slot" in table.wanted.ours
    columns = [place for place in telling_columns(table.sheet) if place not in keys]
    times = [x for x in columns if is_a_time(header[x])]
    time = max([] if slot else times, key=lambda x: _distinct(cells, [*keys, x]), default=None)
    if time is not None and has_slots and _distinct(cells, [*keys, time]) == _distinct(cells, keys):
        time = None
    keys += [] if time is None else [time]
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


def merged_users(table: Table) -> Iterator[str]:
    """A doubt about samples, if one name in them stands for several users."""
    header, layout, ours = table.sheet.header, table.layout, next(x for x in OWNERS if x in table)
    owner = layout.places[ours]
    parts = [x for x in parting(table, owner)[1] if x not in layout.used]
    if any(ours != "group" or names_a_system(header[x]) for x in parts):
        named = [*parts, *(owner if ours not in layout.given else [])]
        yield (
            f"a name in {table.quoted(owner)} stands for rows that {table.quoted(parts)} tells "
            f"apart; to part them, add {' '.join(column_flag(ours, header[x]) for x in named)}"
        )
