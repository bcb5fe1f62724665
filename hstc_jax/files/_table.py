"""Users' tables: columns found by name, and errors that name the row and column."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hstc_jax._core.domains import RATE
from hstc_jax._core.text import from_spreadsheet_text
from hstc_jax.files._numbers import BadCell, parse_numbers
from hstc_jax.files._rows import LOG, UNCLOSED, Rows, read_rows

FilePath = str | os.PathLike[str]

_SYNONYMS = {
    "rate": "targetrate",
    "terminal": "user",
    "timeslot": "slot",
    "ω": "omega",
    "averagesnr": "meansnr",
}
_MOST_DECIBELS = 300
TARGET = "target_rate"  # or rate; where both stand, as in our own output, this is the target


@dataclass(frozen=True)
class Table:
    """`cells` holds the columns asked for, and `headers` their names as the file spells them."""

    path: Path
    headers: dict[str, str]
    cells: dict[str, list[str]]
    rows: list[int]
    delimiter: str | None
    header: Sequence[str]

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def error(self, index: Any, column: str, problem: str) -> ValueError:
        place = f"row {self.rows[index]}, column {self.headers[column]!r}"
        return ValueError(f"{self.path}: {place}: {problem}")

    def require(self, *alternatives: str) -> str:
        """The one of these columns that the table has."""
        present = [column for column in alternatives if column in self]
        if len(present) > 1:
            raise ValueError(f"{self.path}: keep only one of the columns {' and '.join(present)}")
        if not present:
            raise ValueError(f"{self.path}: the header needs a column {' or '.join(alternatives)}")
        return present[0]

    def names(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and the distinct names in order of first appearance."""
        codes, raw = pd.factorize(np.array(self.cells[column], object))
        tidy = [unicodedata.normalize("NFC", from_spreadsheet_text(name.strip())) for name in raw]
        merged, names = pd.factorize(np.array(tidy, object))
        if "" in tidy:
            raise self.error(np.argmax(codes == tidy.index("")), column, "the cell is empty")
        for code, name in enumerate(tidy) if column != "users" else ():
            if "\n" in name and self.delimiter and self.delimiter in name:
                problem = "the name runs over several rows; check its quotation marks"
                raise self.error(np.argmax(codes == code), column, problem)
        return merged[codes], np.asarray(names, object)

    def numbers(self, column: str) -> np.ndarray:
        decibels = column.endswith("_db")
        try:
            return parse_numbers(self.cells[column], decibels=decibels, delimiter=self.delimiter)
        except BadCell as bad:
            in_db = not decibels and self.cells[column][bad.index].strip().lower().endswith("db")
            advice = f"; if the values are in dB, name the column {column}_db" if in_db else ""
            raise self.error(bad.index, column, f"{bad}{advice}") from None

    def linear(self, name: str, *, allow_zero: bool = True) -> np.ndarray:
        """The column `name` or `name`_db, as power ratios. The header alone gives the unit."""
        column = self.require(f"{name}_db", name)
        values = self.numbers(column)
        if column != name:
            bad, problem = np.abs(values) > _MOST_DECIBELS, f"is past ±{_MOST_DECIBELS} dB"
        elif (bad := values < 0 if allow_zero else values <= 0).any():
            problem = (
                f"cannot be a linear value; if the values are in dB, name the column {name}_db"
            )
        else:
            bad, problem = (values > 1e30) | ((values > 0) & (values < 1e-30)), "is past 1e±30"
        if bad.any():
            raise self.error(bad.argmax(), column, f"{values[bad.argmax()]:g} {problem}")
        return values if column == name else 10 ** (values / 10)

    def targets(self) -> np.ndarray | None:
        """Each row's target rate, if that column was asked for and is there."""
        if TARGET not in self:
            for name in (x for x in self.header if _canonical(x) == _canonical(TARGET)):
                LOG.warning(
                    "warning: the column %r is not used, as one rate is given for all",
                    name.strip()[:100],
                )
            return None
        values = self.numbers(TARGET)
        for index in np.flatnonzero(~RATE.holds(values))[:1]:
            raise self.error(index, TARGET, f"{values[index]:g} must be {RATE.wanted}")
        return values

    def of_each_group(
        self, values: np.ndarray, group: np.ndarray, column: str, problem: str
    ) -> np.ndarray:
        """The one value that all of a group's rows must have."""
        first = np.unique(group, return_index=True)[1]
        for index in np.flatnonzero(values != values[first][group])[:1]:
            row = self.rows[first[group[index]]]
            raise self.error(index, column, f"{problem} in row {row}")
        return values[first]

    def refuse_repeats(self, keys: np.ndarray, column: str, where: str = "") -> None:
        repeated = pd.Index(keys).duplicated()
        if repeated.any():
            index = repeated.argmax()
            first, name = self.rows[np.argmax(keys == keys[index])], self.cells[column][index]
            raise self.error(index, column, f"{name.strip()!r} is already in row {first}{where}")


def _canonical(header: str) -> str:
    """`SNR (dB)`, `snr_db` and `SNR in dB` are one name."""
    name = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", header[:100]).casefold())
    stem, unit = re.fullmatch(r"(.*?)(?:id|name|index|linear|lin|(db))?", name).groups()  # type: ignore[union-attr]
    stem = stem.removesuffix("in") if unit and stem.endswith(("snrin", "gainin")) else stem
    stem = re.sub(r"(?<=rate)(?:in)?b(?:its?s|ps)hz$", "", stem)
    return _SYNONYMS.get(stem, stem) + (unit or "")


def read_table(path: FilePath, columns: Sequence[str]) -> Table:
    """Read those of `columns` that the file has, and ignore any others."""
    path = Path(path)
    wanted = {_canonical(column): column for column in columns}

    def score(cells: Sequence[str]) -> int:
        return len({_canonical(cell) for cell in cells} & wanted.keys())

    try:
        rows = read_rows(path, score)
        if rows is None:
            raise ValueError(f"found no header row with any of the columns {', '.join(columns)}")
        return _collect(path, rows, _places(rows.header, wanted))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _places(header: Sequence[str], wanted: Mapping[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for key, column in wanted.items():
        matches = [place for place, cell in enumerate(header) if _canonical(cell) == key]
        exact = [place for place in matches if header[place].strip().casefold() == column]
        if len(exact or matches) > 1:
            named = " and ".join(repr(header[place]) for place in exact or matches)
            raise ValueError(f"the columns {named} both mean {column}; keep one")
        if matches:
            places[column] = (exact or matches)[0]
    return places


def _is_blank_or_comment(row: Sequence[str], width: int) -> bool:
    if width == len(row) == 1:  # a lone "" is an empty cell, and #DIV/0! an unreadable one
        return row[0].startswith("# ")
    return not "".join(row).strip() or (len(row) == 1 and row[0].startswith("#"))


def _collect(path: Path, rows: Rows, places: Mapping[str, int]) -> Table:
    cells: dict[str, list[str]] = {column: [] for column in places}
    targets = [(cells[column].append, place) for column, place in places.items()]
    numbers, width = [], len(rows.header)
    for number, row in rows.body:
        if row is UNCLOSED:
            raise ValueError(f"row {number}: a quotation mark is never closed")
        if _is_blank_or_comment(row, width):
            continue
        if len(row) < width:
            row = [*row, *[""] * (width - len(row))]
        elif len(row) > width and rows.delimiter and "".join(row[width:]).strip():
            raise ValueError(
                f"row {number} has {len(row)} cells under a header of {width}; "
                f"put quotation marks round a cell that holds {rows.delimiter!r}"
            )
        numbers.append(number)
        for append, place in targets:
            append(row[place])
    if not numbers:
        raise ValueError("there are no rows under the header")
    headers = {column: rows.header[place].strip() for column, place in places.items()}
    return Table(path, headers, cells, numbers, rows.delimiter, rows.header)


def rate_and_weights(rate: float | None, targets: np.ndarray | None) -> tuple[float, Any]:
    """One `rate` for all, or a table's `targets` as the weights of a rate of 1."""
    if rate is None and targets is None:
        raise ValueError("give a rate (--rate), or a table with a column rate")
    if rate is not None and targets is not None:
        raise ValueError("the table has its own rates; give none, or read it with rates=False")
    return 1.0 if rate is None else rate, targets
