"""From a file to a `Table`: find the columns, keep the rows asked for, and settle the unit."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from hstc_jax._core.text import errors_in, printable
from hstc_jax.tables import _filters, _units
from hstc_jax.tables._advice import refusal, refusal_of_arrays
from hstc_jax.tables._arrays import arrange
from hstc_jax.tables._cells import collect
from hstc_jax.tables._formats import open_table
from hstc_jax.tables._headers import CHANNEL, canonical
from hstc_jax.tables._layout import OWNERS, NoSuchColumn, locate_all, score
from hstc_jax.tables._numbers import is_empty
from hstc_jax.tables._options import FIT_WARNINGS, TARGET, Wanted
from hstc_jax.tables._rows import LOG, WINDOWS_NOTICE, Sheet, find_header
from hstc_jax.tables._table import Table

FilePath = str | os.PathLike[str]
BETWEEN_WARNINGS = " | "


@contextlib.contextmanager
def reading(path: FilePath, wanted: Wanted) -> Iterator[Table]:
    """Those of the `wanted` columns that the file has.

    An error within the block names the file. If there is none, the table's notices are logged.
    """
    with errors_in(path := Path(path)):
        source = open_table(path)
        try:
            table = arrange(source, wanted) if isinstance(source, dict) else _headed(source, wanted)
            _fill(table)
        except NoSuchColumn as error:
            if isinstance(source, dict):
                raise refusal_of_arrays(str(error), source, wanted) from None
            raise refusal(str(error), source, wanted) from None
        yield table
    for place in table.layout.places.get(FIT_WARNINGS, []):
        for cell in filter(str.strip, table.cells.coded(place)[1]):
            table.notices += [f"warning: {text}" for text in cell.split(BETWEEN_WARNINGS)]
    for notice in table.notices:
        text = notice.removeprefix("warning: ")
        LOG.warning(printable(f"{notice.removesuffix(text)}{path}: {text}"))


def _headed(sheets: Sequence[Sheet], wanted: Wanted) -> Table:
    if wanted.users_in is not None or CHANNEL in wanted.columns:
        flag = "--users-in" if wanted.users_in else "--column channel"
        raise ValueError(f"{flag} is for a matrix in a MATLAB, NumPy or JSON file; leave it out")
    scoring = functools.partial(score, wanted)
    sheet = find_header(sheets, scoring)
    if sheet is None:
        raise NoSuchColumn(f"found no header row with any of the columns {', '.join(wanted.shown)}")
    notices, rivals = [WINDOWS_NOTICE] * (sheet.encoding == "cp1252"), []
    for other in (x for x in sheets if x.name != sheet.name and find_header([x], scoring)):
        if scoring(other.header) == scoring(sheet.header):
            rivals.append(f"the sheet {sheet.name!r} is read, and not {other.name!r}")
    return Table(sheet, locate_all(sheet.header, wanted), wanted, notices, misreadings=rivals)


def _fill(table: Table) -> None:
    sheet, layout, wanted = table.sheet, table.layout, table.wanted
    filtered, values = _filters.filter_places(table), layout.value_places
    has_namesakes = wanted.of_samples and not layout.wide and bool(layout.places.keys() & OWNERS)
    places = [*layout.used, *filtered, *_filters.label_places(layout), *_units.unit_column(table)]
    places += _filters.telling_columns(sheet) if has_namesakes else []
    only_users = layout.wide and len(values) == len(sheet.header)
    tag = None if 0 in layout.used else sheet.tag
    table.cells = collect(sheet, places, keep_empty=only_users, tag=tag)
    if values and len(table):
        _units.take_units_row(table)
    if not len(table):
        raise ValueError("there are no rows under the header")

    table.notices += _unused_columns(table)
    table.notices += [f"only the rows that begin with {tag!r} are read"] * (tag is not None)
    _filters.refuse_uncalculated(table, filtered)
    _filters.keep_filtered(table)
    _filters.refuse_uncalculated(table, layout.used)
    if values and not layout.wide and len(table) > 1 and is_empty(table.cells.columns[values[0]]):
        raise NoSuchColumn(f"the column {table.quoted(values)} is empty")
    if wanted.skip_blank:
        _filters.skip_blanks(table)
    table.zero_db = _units.zero_db(table) if values else None

    table.misreadings += _filters.summaries(table)
    table.misreadings += _filters.merged_users(table) if has_namesakes else []
    if table.misreadings and not wanted.as_is and FIT_WARNINGS not in table:  # a fit has asked
        raise ValueError(f"{table.misreadings[0]}. To read the table as it is, add --as-is")
    table.doubts += table.misreadings
    table.notices += [f"warning: {doubt}" for doubt in table.doubts]


def _unused_columns(table: Table) -> Iterator[str]:
    """What is in the file, and not read as its author may expect."""
    for ours in table.layout.places.keys() & OWNERS if table.layout.wide else ():
        column = table.quoted(table.layout.places[ours])
        yield f"warning: the column {column} is not used, as each user has its own column"
    for cell in table.sheet.header if table.wanted.has_common_rate else ():
        if canonical(cell) == canonical(TARGET):
            yield f"warning: the column {cell!r} is not used, as one rate is given for all"
