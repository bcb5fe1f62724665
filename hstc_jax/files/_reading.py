"""From a file to a `Table`: find the columns, keep the rows asked for, and settle the unit."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hstc_jax.files import _filters, _units
from hstc_jax.files._advice import refusal
from hstc_jax.files._cells import Cells, collect
from hstc_jax.files._headers import canonical
from hstc_jax.files._layout import (
    FIT_WARNINGS,
    OWNERS,
    TARGET,
    Layout,
    NoSuchColumn,
    Wanted,
    columns_called,
    locate,
    named_by_flags,
    quoted,
    score,
)
from hstc_jax.files._numbers import blanks
from hstc_jax.files._options import Options, Reading, checked
from hstc_jax.files._rows import Rows, Sheet, find_header, read_sheets
from hstc_jax.files._table import FilePath, Table
from hstc_jax.files._workbook import Uncalculated

_NAMES = (*OWNERS, "slot")


def read_table(path: FilePath, wanted: Wanted, options: Options) -> Table:
    """Read those of the `wanted` columns that the file has, and ignore any others."""
    path, reading = Path(path), checked(options)
    named_by_flags(wanted, reading)
    try:
        sheets = read_sheets(path)
        try:
            return _read(path, sheets, wanted, reading)
        except NoSuchColumn as error:
            raise refusal(str(error), sheets, wanted, reading) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, sheets: Sequence[Sheet], wanted: Wanted, reading: Reading) -> Table:
    scoring = functools.partial(score, wanted, reading)
    rows = find_header(sheets, scoring)
    if rows is None:
        raise NoSuchColumn(f"found no header row with any of the columns {', '.join(wanted.shown)}")
    layout = _complete_layout(rows.header, wanted, reading)
    values = layout.value and _units.Values(rows, layout.places[layout.value], layout.value)
    filters = [
        (_place_of(rows.header, name, layout), texts, keep)
        for keep, given in ((True, reading.where), (False, reading.exclude))
        for name, texts in given.items()
    ]
    used = [place for places in layout.places.values() for place in places]
    labels = _label_places(layout)
    unit_place = _units.unit_column(values) if values else None
    others = [*labels, *(place for place, *_ in filters), *[unit_place or 0]]
    only_users = layout.wide and len(layout.places[layout.value or ""]) == len(rows.header)
    cells = collect(rows, [*used, *others], keep_empty=only_users)

    claims: list[_units.Claim] = []
    if values and len(cells):
        cells, claims = _units.without_units_row(values, cells)
    if not len(cells):
        raise ValueError("there are no rows under the header")
    if rows.sheet.delimiter is None:
        _refuse_uncalculated(rows, cells, [place for place, *_ in filters])
    if filters:
        kept = [
            _filters.rows_with(cells.columns[place], texts, rows.header[place].strip()) == keep
            for place, texts, keep in filters
        ]
        cells = cells.only(np.all(kept, axis=0))
        if not len(cells):
            raise ValueError("no row meets every --where")
    if rows.sheet.delimiter is None:
        _refuse_uncalculated(rows, cells, used)
    notices = _notices(sheets, rows, layout, wanted, scoring)
    if reading.skip_blank:
        blank = _blank_rows(cells, layout)
        if blank.all():
            raise ValueError("every row has a blank, so --skip-blank leaves none")
        first = f", starting with row {cells.numbers[blank.argmax()]}" * bool(blank.any())
        notices.append(f"skipped {blank.sum():,} of {len(cells):,} rows for a blank{first}")
        cells = cells.only(~blank)

    scale, doubts = _units.Scale(None), list(_filters.summary_rows(cells, rows.header, labels))
    if values:
        claims = [*_units.claims_in(values, cells), *claims]
        alone = not claims and values.name not in layout.given
        claims += _units.claims_after_numbers(values, cells, alone=alone)
        scale = _units.scale_of(values, claims, layout, wanted, reading)
        if rows.sheet.delimiter is None and not doubts:
            doubts += _filters.summary_formulas(cells, values.places)
    notices += [*filter(None, [scale.notice]), *(f"warning: {doubt}" for doubt in doubts)]
    return Table(path, rows, layout, reading, cells, scale.zero_db, doubts, notices)


def _complete_layout(header: Sequence[str], wanted: Wanted, reading: Reading) -> Layout:
    layout = locate(header, wanted, reading)
    missing = [wanted.values] * (layout.value is None and bool(wanted.values))
    missing += [list(wanted.owners)] * layout.lacks_owner(wanted)
    missing += [[name] for name in wanted.required if name not in layout.places]
    if missing:
        needs = ", and a column ".join(" or ".join(names) for names in missing)
        raise NoSuchColumn(f"the header needs a column {needs}")
    if not layout.wide:
        return layout
    columns = quoted(header, layout.places[layout.value or ""])
    if layout.is_gain or not wanted.owners:
        raise ValueError(f"a link's samples are one column, but {columns} are named")
    for ours in layout.given & {*OWNERS}:
        raise ValueError(f"{columns} are a user each, so leave out --column {ours}")
    return layout


def _place_of(header: Sequence[str], name: str, layout: Layout) -> int:
    """A filter names a column as the file does or, failing that, as we do."""
    try:
        places = columns_called(header, [name])
    except NoSuchColumn:
        places = layout.places.get(name, [])
        if not places:
            raise
    if len(places) > 1:
        raise ValueError(f"--where needs one column, but {name!r} is {quoted(header, places)}")
    return places[0]


def _label_places(layout: Layout) -> list[int]:
    """Where someone would type "Total": among the names, first, or just before the values."""
    numbers = {x for ours, places in layout.places.items() if ours not in _NAMES for x in places}
    names = [place for ours in _NAMES for place in layout.places.get(ours, [])]
    before = max(min(layout.places.get(layout.value or "", [0])) - 1, 0)
    return sorted({0, before, *names} - numbers)


def _refuse_uncalculated(rows: Rows, cells: Cells, places: Sequence[int]) -> None:
    for place in places:
        for number, cell in zip(cells.numbers, cells.columns[place], strict=True):
            if isinstance(cell, Uncalculated):
                raise ValueError(
                    f"row {number}, column {quoted(rows.header, [place])}: the formula "
                    f"{cell[:100]!r} was never calculated; open the workbook in a spreadsheet "
                    "program, recalculate it and save it"
                )


def _blank_rows(cells: Cells, layout: Layout) -> np.ndarray:
    blank = np.zeros(len(cells), bool)
    for ours, places in layout.places.items():
        if ours != FIT_WARNINGS and not (layout.wide and ours in (layout.value, *OWNERS)):
            for place in places:
                blank |= blanks(cells.columns[place], names=ours in _NAMES)
    return blank


def _notices(
    sheets: Sequence[Sheet],
    rows: Rows,
    layout: Layout,
    wanted: Wanted,
    scoring: Callable[[Sequence[str]], int],
) -> list[str]:
    """What is in the file, and not read as its author may expect."""
    notices = []
    if rows.sheet.encoding == "cp1252":
        notices.append("it is read as Windows-1252; if its names look wrong, save it as UTF-8")
    for sheet in sheets if rows.sheet.delimiter is None else ():
        rival = sheet is not rows.sheet and find_header([sheet], scoring)
        if rival and scoring(rival.header) == scoring(rows.header):
            notices.append(
                f"warning: the sheet {rows.sheet.name!r} is read, and not {sheet.name!r}"
            )
    for ours in layout.places.keys() & OWNERS if layout.wide else ():
        column = quoted(rows.header, layout.places[ours])
        notices.append(f"warning: the column {column} is not used, as each user has its own column")
    for place, cell in enumerate(rows.header):
        if layout.wide and place in layout.places[layout.value or ""] and _filters.sums_up(cell):
            notices.append(f"warning: the column {cell!r} may sum up others, but is read as a user")
        if wanted.has_common_rate and canonical(cell) == canonical(TARGET):
            column = quoted(rows.header, [place])
            notices.append(
                f"warning: the column {column} is not used, as one rate is given for all"
            )
    return notices
