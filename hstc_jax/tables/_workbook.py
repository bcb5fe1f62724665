"""The sheets of an xlsx workbook, as the text that their cells show."""

import functools
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hstc_jax.tables._rows import or_refused

_UNREADABLE = "this is not a readable .xlsx workbook; save it as .xlsx or CSV"
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)["']""")
_UNIT_IN_FORMAT = re.compile(r"\bdB(m|W|-?Hz)?\b")
_OF_A_COLUMN = (
    r"\b(SUM|SUBTOTAL|AVERAGE|MEDIAN|MIN|MAX|STDEV[.\w]*|COUNTA?)\((\d+,)?{0}\d+:{0}\d+\)"
)


class Uncalculated(str):
    """A formula, as it was typed, for which the workbook holds no result."""


class Summary(str):
    """The result of a formula that sums up other rows of its own column."""


def visible_sheets(data: bytes) -> list[tuple[str, Callable[[], Iterator[Any]]]]:
    """Each sheet's name, and a function that gives its numbered rows."""
    import openpyxl

    with or_refused(_UNREADABLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values).worksheets
            for values in (True, False)
        ]
        # openpyxl reports this flag as set where the file does not have it.
        archive = zipfile.ZipFile(io.BytesIO(data))
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        awaits = any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts)
    return [
        (values.title, functools.partial(_rows, values, formulas, awaits))
        for values, formulas in zip(*books, strict=True)
        if values.sheet_state == "visible"
    ]


def _rows(values: Any, formulas: Any, awaits: bool) -> Iterator[tuple[int, Sequence[str]]]:
    values.reset_dimensions()  # some programs store a wrong size, which would cut rows off
    formulas.reset_dimensions()
    with or_refused(_UNREADABLE):
        pairs = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
        for number, (cells, typed) in enumerate(pairs, start=1):
            yield number, [_cell_text(*pair, awaits) for pair in zip(cells, typed, strict=True)]


def _cell_text(cell: Any, typed: Any, awaits: bool) -> str:
    if typed.data_type != "f":
        return _shown(cell)
    formula = str(getattr(typed.value, "text", typed.value))
    # Programs that cannot calculate store no result, or 0 with a request to calculate on loading.
    if (cell.value is None and cell.data_type != "str") or (awaits and not cell.value):
        return Uncalculated(formula)
    if re.search(_OF_A_COLUMN.format(typed.column_letter), formula.replace("$", ""), re.IGNORECASE):
        return Summary(_shown(cell))
    return _shown(cell)


def _shown(cell: Any) -> str:
    if cell.value is None:
        return ""
    if not isinstance(cell.value, int | float):
        return str(cell.value)
    style = cell.number_format
    if isinstance(cell.value, int) and set(style) == {"0"}:
        return str(cell.value).zfill(len(style))
    unit = _UNIT_IN_FORMAT.search(style.replace("\\", ""))
    return f"{cell.value} {unit[0]}" if unit else str(cell.value)
