"""Tables of a million rows as CSV or JSON, with the text that pandas and `json` would give."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pydantic_core import to_json

from hstc_jax._core.text import printable, spreadsheet_text

_ROWS_AT_ONCE = 20_000
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')


def float_texts(values: np.ndarray) -> list[str]:
    """`repr` of each, which alone would be most of a command's time."""
    texts = to_json(values.tolist())[1:-1].decode().split(",")[: len(values)]
    size = np.abs(values)
    for index in np.flatnonzero(~((size >= 1e-4) & (size < 1e15))):  # exponents are spelt otherwise
        texts[index] = repr(float(values[index]))
    return texts


def _texts(column: pd.Series, spell: Callable[[Any], str], missing: str) -> list[str]:
    codes, distinct = pd.factorize(column)
    is_float = column.dtype == np.float64
    texts = float_texts(distinct.to_numpy()) if is_float else [*map(spell, distinct.tolist())]
    return np.array([*texts, missing], object)[codes].tolist()


def _rows(frame: pd.DataFrame, spell: Callable[[Any], str], missing: str) -> Iterator[Any]:
    """In batches, so that the texts of all the cells are never held at once."""
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        columns = frame.iloc[start : start + _ROWS_AT_ONCE].items()
        yield zip(*(_texts(column, spell, missing) for _, column in columns), strict=True)


def _csv_cell(value: Any) -> str:
    text = spreadsheet_text(value) if isinstance(value, str) else str(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def print_csv(frame: pd.DataFrame) -> None:
    """A file or a pipe gets names as they are. A terminal would obey their control characters."""
    print(",".join(frame.columns))
    for rows in _rows(frame, _csv_cell, ""):
        text = "\n".join(map(",".join, rows))
        print("\n".join(map(printable, text.split("\n"))) if sys.stdout.isatty() else text)


def json_members(frame: pd.DataFrame) -> list[str]:
    """For each row, what stands between the braces of its object."""
    if not np.isfinite(frame.select_dtypes("float").to_numpy()).all():
        raise ValueError("a result is not finite, so it cannot be written as JSON")
    template = ", ".join(f"{json.dumps(name)}: %s" for name in frame.columns)
    return [template % row for rows in _rows(frame, json.dumps, "null") for row in rows]


def json_list(members: list[str]) -> str:
    return "[{" + "}, {".join(members) + "}]" if members else "[]"
