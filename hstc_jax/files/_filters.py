"""Rows that are left out on request, and rows that may not be data."""

import re
import shlex
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hstc_jax.files._cells import Cells
from hstc_jax.files._headers import QUALIFIERS, words_of
from hstc_jax.files._workbook import Summary

_MOST_VALUES_LISTED = 12
_SUMS = (
    r"(?:grand |sub-? ?)?totals?|totale|sum|summe|gesamt|averages?|avg|mean|mittelwert|moyenne"
    r"|promedio|合计|总计|平均值?|合計|итого"
)
_SUMMARY = re.compile(
    rf"[^\w\n]*(?:(?:{_SUMS})(?:\W.*)?|.*\W(?:total|average)|median|min(?:imum)?|max(?:imum)?"
    r"|std|st\.? ?dev|standard deviation|count|overall)[^\w\n]*",
    re.IGNORECASE,
)
_HAS_LETTER = re.compile(r"[^\W\d_]")


def _comparable(text: str) -> str:
    """Case and trailing decimal zeros do not matter, so 7.0 is 7. Leading zeros do."""
    text = " ".join(text.casefold().split())
    number = re.fullmatch(r"([+-]?\d+)[.,](\d*?)0*", text)
    return f"{number[1]}.{number[2]}".removesuffix(".") if number else text


def rows_with(cells: np.ndarray, values: Sequence[str], header: str) -> np.ndarray:
    """A value that no row has is an error, as a slip in it would change the result."""
    codes, distinct = pd.factorize(cells)
    present = [_comparable(cell) for cell in distinct]
    for value in values:
        if _comparable(value) not in present:
            shown = [repr(cell.strip()[:40]) for cell in distinct[:_MOST_VALUES_LISTED]]
            more = ", …" * (len(distinct) > _MOST_VALUES_LISTED)
            raise ValueError(
                f"no row has {value!r} in the column {header!r}, which holds "
                f"{', '.join(shown)}{more}"
            )
    chosen = {*map(_comparable, values)}
    return np.array([cell in chosen for cell in present])[codes]


def sums_up(header: str) -> bool:
    return bool(re.search(rf"\b(?:{_SUMS}|{QUALIFIERS})\b", words_of(header)))


def summary_rows(cells: Cells, header: Sequence[str], labels: Sequence[int]) -> Iterator[str]:
    """A doubt about each column of `labels` that calls some of its rows Total or the like."""
    for place in labels:
        distinct = pd.unique(cells.columns[place]).tolist()
        if len(distinct) == 1 or not _HAS_LETTER.search("".join(distinct)):
            continue
        if found := [x for x in distinct if len(x) < 60 and _SUMMARY.fullmatch(x.strip())][:5]:
            rows = [f"{cells.numbers[np.argmax(cells.columns[place] == x)]} ({x!r})" for x in found]
            name = header[place].strip()
            flags = [f"--where {shlex.quote(f'{name}!={x.strip()}')}" for x in found]
            yield (
                f"row {' and row '.join(rows)} may sum up the others, but is read as data; "
                + (f"to leave it out, add {' '.join(flags)}" if name else "delete it if so")
            )


def summary_formulas(cells: Cells, places: Sequence[int]) -> Iterator[str]:
    """A column that is all such formulas, as a moving average is, holds data."""
    found = np.array([[isinstance(x, Summary) for x in cells.columns[k]] for k in places]).any(0)
    if 0 < found.sum() <= len(cells) / 2:
        yield (
            f"row {cells.numbers[found.argmax()]} has a formula that sums up other rows, but is "
            "read as data; delete it if it is none"
        )
