"""From a file to a `Table`: find the columns, keep the rows asked for, and settle the unit."""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

from hstc_jax._core.text import errors_in
from hstc_jax.tables import _filters, _units
from hstc_jax.tables._advice import refusal, refusal_of_arrays
from hstc_jax.tables._arrays import Arranged, arrange
from hstc_jax.tables._cells import collect
from hstc_jax.tables._formats import open_table
from hstc_jax.tables._headers import CHANNEL, canonical
from hstc_jax.tables._layout import (
    FIT_WARNINGS,
    OWNERS,
    TARGET,
    Layout,
    NoSuchColumn,
    Wanted,
    locate,
    named_by_flags,
    quoted,
    score,
)
from hstc_jax.tables._numbers import is_empty
from hstc_jax.tables._rows import WINDOWS_NOTICE, Rows, Sheet, find_header
from hstc_jax.tables._table import FilePath, Table


def read_table(path: FilePath, wanted: Wanted) -> Table:
    """Read those of the `wanted` columns that the file has, and ignore any others."""
    path = Path(path)
    named_by_flags(wanted)  # a bad flag is refused before a long file is read
    with errors_in(path):
        source = open_table(path)
        try:
            if isinstance(source, dict):
                return _read(path, arrange(source, wanted), wanted)
            return _read(path, _under_its_header(source, wanted), wanted)
        except NoSuchColumn as error:
            if isinstance(source, dict):
                raise refusal_of_arrays(str(error), source, wanted) from None
            raise refusal(str(error), source, wanted) from None


def _under_its_header(sheets: Sequence[Sheet], wanted: Wanted) -> Arranged:
    if wanted.users_in is not None or CHANNEL in wanted.columns:
        flag = "--users-in" if wanted.users_in else "--column channel"
        raise ValueError(f"{flag} is for a matrix in a MATLAB, NumPy or JSON file; leave it out")
    scoring = functools.partial(score, wanted)
    rows = find_header(sheets, scoring)
    if rows is None:
        raise NoSuchColumn(f"found no header row with any of the columns {', '.join(wanted.shown)}")
    notices, rivals = (WINDOWS_NOTICE,) * (rows.sheet.encoding == "cp1252"), []
    for sheet in sheets if rows.sheet.delimiter is None else ():
        rival = sheet is not rows.sheet and find_header([sheet], scoring)
        if rival and scoring(rival.header) == scoring(rows.header):
            rivals.append(f"the sheet {rows.sheet.name!r} is read, and not {sheet.name!r}")
    return Arranged(rows, notices=notices, misreadings=tuple(rivals))


def _read(path: Path, arranged: Arranged, wanted: Wanted) -> Table:
    rows = arranged.rows
    layout = arranged.layout or _complete_layout(rows.header, wanted)
    values = _units.Values(rows, layout.value_places, layout.value) if layout.value else None
    filters = _filters.filters_of(rows.header, layout, wanted)

    places = [*layout.used, *_filters.label_places(layout), *(x.place for x in filters)]
    places += [_units.unit_column(values) or 0] if values else []
    only_users = layout.wide and len(layout.value_places) == len(rows.header)
    has_namesakes = wanted.of_samples and not layout.wide and bool(layout.places.keys() & OWNERS)
    places += _filters.telling_columns(rows) if has_namesakes else []
    tag = None if 0 in layout.used else rows.tag
    cells = collect(rows, places, keep_empty=only_users, tag=tag)
    claims: list[_units.Claim] = []
    if values and len(cells):
        cells, claims = _units.without_units_row(values, cells)
    if not len(cells):
        raise ValueError("there are no rows under the header")

    notices = [*arranged.notices, *_unused_columns(rows, layout, wanted)]
    notices += [f"only the rows that begin with {tag!r} are read"] * (tag is not None)
    _filters.refuse_uncalculated(rows, cells, [x.place for x in filters])
    cells = _filters.kept_by(filters, cells, notices)
    _filters.refuse_uncalculated(rows, cells, layout.used)
    if values and not layout.wide and len(cells) > 1 and is_empty(cells.columns[values.places[0]]):
        raise NoSuchColumn(f"the column {quoted(rows.header, layout.value_places)} is empty")
    if wanted.skip_blank:
        cells = _filters.without_blanks(cells, layout, notices)

    zero_db = None
    if values:
        claims = [*_units.claims_in(values, cells), *claims, *arranged.claims]
        alone = not claims and values.name not in layout.given
        claims += _units.claims_after_numbers(values, cells, alone=alone)
        zero_db = _units.zero_db(values, claims, layout, wanted, notices)
    misreadings = [*arranged.misreadings, *_filters.summaries(rows, cells, layout)]
    misreadings += _filters.merged_users(rows, cells, layout) if has_namesakes else []
    if misreadings and not wanted.as_is and FIT_WARNINGS not in layout.places:  # a fit has asked
        raise ValueError(f"{misreadings[0]}. To read the table as it is, add --as-is")
    doubts = [*arranged.doubts, *misreadings]
    notices += [f"warning: {doubt}" for doubt in doubts]
    return Table(path, rows, layout, wanted, cells, zero_db, doubts, notices)


def _complete_layout(header: Sequence[str], wanted: Wanted) -> Layout:
    layout = locate(header, wanted)
    missing = [wanted.values] * (layout.value is None and bool(wanted.values))
    missing += [list(wanted.owners)] * layout.lacks_owner(wanted)
    missing += [[name] for name in wanted.required if name not in layout.places]
    if missing:
        needs = ", and a column ".join(" or ".join(names) for names in missing)
        raise NoSuchColumn(f"the header needs a column {needs}")
    if not layout.wide:
        return layout
    columns = quoted(header, layout.value_places)
    if layout.is_gain or not wanted.owners:
        raise ValueError(f"a link's samples are one column, but {columns} are named")
    for ours in layout.given & {*OWNERS}:
        raise ValueError(f"{columns} are a user each, so leave out --column {ours}")
    return layout


def _unused_columns(rows: Rows, layout: Layout, wanted: Wanted) -> Iterator[str]:
    """What is in the file, and not read as its author may expect."""
    for ours in layout.places.keys() & OWNERS if layout.wide else ():
        column = quoted(rows.header, layout.places[ours])
        yield f"warning: the column {column} is not used, as each user has its own column"
    for cell in rows.header if wanted.has_common_rate else ():
        if canonical(cell) == canonical(TARGET):
            yield f"warning: the column {cell!r} is not used, as one rate is given for all"
