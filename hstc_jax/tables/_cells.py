"""Some columns of the rows under a header, as arrays of text, without blank rows and comments."""

import io
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hstc_jax.tables._rows import UNCLOSED, Row, Sheet, split
from hstc_jax.tables._variables import texts

_STARTS_DATA = np.array([bytes([octet]).isalnum() or octet in b"+-." for octet in range(256)])


@dataclass(frozen=True)
class Cells:
    """`columns` by their place in the header, each row's number in the file, and the comments."""

    columns: dict[int, np.ndarray]
    numbers: np.ndarray
    comments: list[Row]
    _coded: dict[int, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.numbers)

    def coded(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code in a column, and the distinct cells in order of first appearance."""
        if place not in self._coded:
            self._coded[place] = pd.factorize(self.columns[place])
        return self._coded[place]

    def across(self, places: Sequence[int]) -> np.ndarray:
        """The cells of these columns, one row after another."""
        columns = [self.columns[place] for place in places]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1).ravel()

    def only(self, kept: Any) -> "Cells":
        columns = {place: cells[kept] for place, cells in self.columns.items()}
        return Cells(columns, self.numbers[kept], self.comments)


@dataclass
class Sieve:
    """Tells which rows are data, and keeps the comments. With a `tag`, data begins with that."""

    width: int
    delimiter: str | None
    keeps_empty: bool
    comments: list[Row]
    tag: str | None = None

    def keeps(self, number: int, row: Sequence[str]) -> bool:
        if row is UNCLOSED:
            raise ValueError(f"row {number}: a quotation mark is never closed")
        text = "".join(row).strip()
        # A lone "" is an empty cell, and #DIV/0! an unreadable one.
        if text.startswith("#" if len(row) == 1 < self.width else "# ") and text == row[0].strip():
            self.comments.append((number, row))
            return False
        if self.tag is not None and (not row or row[0].strip() != self.tag):
            return False
        if not text:
            return len(row) == self.width == 1 or (self.keeps_empty and len(row) != 0)
        if self.delimiter and "".join(row[self.width :]).strip():
            raise ValueError(
                f"row {number} has {len(row)} cells under a header of {self.width}; "
                f"put quotation marks round a cell that holds {self.delimiter!r}"
            )
        return True


def collect(
    sheet: Sheet, places: Collection[int], *, keep_empty: bool = False, tag: str | None = None
) -> Cells:
    """With `keep_empty`, a row of empty cells is data if it stands between other rows."""
    sieve = Sieve(len(sheet.header), sheet.delimiter, keep_empty, [], tag)
    ordered = sorted({0, *places})
    if arrays := sheet.arrays:
        return Cells({x: texts(arrays[x]) for x in ordered}, 1 + np.arange(len(arrays[0])), [])
    if (cells := by_lines(sheet, ordered, sieve)) is None:
        cells = row_by_row(sheet, ordered, sieve)
    if keep_empty:
        filled = np.flatnonzero(np.any([x != "" for x in cells.columns.values()], axis=0))
        cells = cells.only(slice(filled[0], filled[-1] + 1) if filled.size else slice(0))
    return cells


def row_by_row(sheet: Sheet, places: Sequence[int], sieve: Sieve) -> Cells:
    columns: dict[int, list[str]] = {place: [] for place in places}
    numbers = []
    for number, row in sheet.body():
        if sieve.keeps(number, row):
            numbers.append(number)
            for place, cells in columns.items():
                cells.append(row[place] if place < len(row) else "")
    arrays = {place: np.array(cells, object) for place, cells in columns.items()}
    return Cells(arrays, np.array(numbers, int), sieve.comments)


def by_lines(sheet: Sheet, places: Sequence[int], sieve: Sieve) -> Cells | None:
    """The same, several times as fast, or None unless the file has a row on each line.

    pandas numbers no rows and passes over stray cells, so each line that may not be an ordinary
    row still goes through the sieve.
    """
    if sieve.delimiter is None or not sheet.first:
        return None
    first = sheet.first[0][0]
    data = sheet.text.split("\n", first - 1)[-1].encode().removesuffix(b"\n") + b"\n"
    try:
        frame = pd.read_csv(
            io.BytesIO(sieve.delimiter.encode() * (sieve.width - 1) + b"_\n" + data),
            sep=sieve.delimiter,
            header=0,
            usecols=places,
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        return None
    octets = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(octets == ord("\n"))
    if len(frame) != len(ends):
        return None
    columns = {place: frame.iloc[:, k].to_numpy() for k, place in enumerate(places)}
    marks = np.diff(np.flatnonzero(octets == ord(sieve.delimiter)).searchsorted(ends), prepend=0)
    starts = np.concatenate([[0], ends[:-1] + 1])
    kept, doubtful = np.ones(len(ends), bool), _may_hold_no_data(columns, octets[starts])
    doubtful |= sieve.tag is not None and columns[0] != sieve.tag
    for line in np.flatnonzero(doubtful | (marks >= sieve.width)).tolist():
        ((_, row),) = split(data[starts[line] : ends[line] + 1].decode(), sieve.delimiter)
        kept[line] = sieve.keeps(first + line, row)
    cells = Cells(columns, first + np.arange(len(ends)), sieve.comments)
    return cells if kept.all() else cells.only(kept)


def _may_hold_no_data(columns: dict[int, np.ndarray], initials: np.ndarray) -> np.ndarray:
    """Blank rows and comments start with no letter or digit, and their other cells are blank."""
    suspect = ~_STARTS_DATA[initials]
    for place, cells in reversed(columns.items()):
        starts = ("", "#") if place == 0 else ("",)
        suspect[suspect] = [cell.strip()[:1] in starts for cell in cells[suspect]]
    return suspect
