"""Tables of a million rows as CSV or JSON, with the text that pandas and `json` would give."""

import csv
import json
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pydantic_core import to_json

from hstc_jax._core.text import spreadsheet_text

_ROWS_AT_ONCE = 20_000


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


def print_csv(frame: pd.DataFrame) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(frame.columns)
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        columns = frame[start : start + _ROWS_AT_ONCE].items()
        texts = (_texts(x, lambda cell: spreadsheet_text(str(cell)), "") for _, x in columns)
        writer.writerows(zip(*texts, strict=True))


def json_members(frame: pd.DataFrame) -> list[str]:
    """For each row, what stands between the braces of its object."""
    template = ", ".join(f"{json.dumps(name)}: %s" for name in frame.columns)
    members: list[str] = []
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        texts = (
            _texts(x, json.dumps, "null") for _, x in frame[start : start + _ROWS_AT_ONCE].items()
        )
        members += map(template.__mod__, zip(*texts, strict=True))
    return members
