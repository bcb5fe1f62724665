"""A table's names and numbers, with errors that name the row and column."""

import os
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hstc_jax._core.domains import RATE
from hstc_jax._core.text import from_spreadsheet_text, printable
from hstc_jax.tables._cells import Cells
from hstc_jax.tables._layout import FIT_WARNINGS, TARGET, Layout, Wanted
from hstc_jax.tables._numbers import BadCell, blanks, parse_numbers
from hstc_jax.tables._rows import LOG, Rows
from hstc_jax.tables._units import column_flag

FilePath = str | os.PathLike[str]
BETWEEN_WARNINGS = " | "

_MAX_DECIBELS = 300
_SKIP = "; --skip-blank leaves out such rows"


@dataclass(frozen=True)
class Table:
    """The rows that were kept. The values are linear if `zero_db` is None, and else in dB above it.

    `notices` wait until the whole table is found good. `doubts` are those that outlive a fit.
    """

    path: Path
    rows: Rows
    layout: Layout
    wanted: Wanted
    cells: Cells
    zero_db: float | None
    doubts: list[str]
    notices: list[str]

    def __contains__(self, column: str) -> bool:
        return column in self.layout.places

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def value(self) -> str:
        return self.layout.value or ""

    def headers(self, column: str) -> list[str]:
        return [self.rows.header[place].strip() for place in self.layout.places[column]]

    def error(self, index: Any, column: str, problem: str, part: Any = 0) -> ValueError:
        place = f"row {self.cells.numbers[index]}, column {self.headers(column)[part]!r}"
        if (users := self.rows.sheet.users) and len(self.layout.places[column]) == len(users):
            place += f" of user {users[part]!r}"
        return ValueError(f"{self.path}: {place}: {problem}")

    def report(self) -> None:
        """Log the notices, and the warnings of the fit that wrote the table."""
        notices = list(self.notices)
        for place in self.layout.places.get(FIT_WARNINGS, []):
            for cell in filter(str.strip, self.cells.coded(place)[1]):
                notices += [f"warning: {text}" for text in cell.split(BETWEEN_WARNINGS)]
        for notice in notices:
            text = notice.removeprefix("warning: ")
            LOG.warning(printable(f"{notice.removesuffix(text)}{self.path}: {text}"))

    def names(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and the distinct names in order of first appearance.

        Where several columns are given for one name, it is their cells with spaces between.
        """
        codes, names = self._names_in(column, 0)
        for part in range(1, len(self.layout.places[column])):
            more, endings = self._names_in(column, part)
            codes, pairs = pd.factorize(codes * len(endings) + more)
            names = names[pairs // len(endings)] + " " + endings[pairs % len(endings)]
        return codes, names

    def _names_in(self, column: str, part: int) -> tuple[np.ndarray, np.ndarray]:
        codes, raw = self.cells.coded(self.layout.places[column][part])
        tidy = [unicodedata.normalize("NFC", from_spreadsheet_text(name.strip())) for name in raw]
        merged, names = pd.factorize(np.array(tidy, object))
        if "" in tidy:
            index = np.argmax(codes == tidy.index(""))
            raise self.error(index, column, f"the cell is empty{_SKIP}", part)
        delimiter = self.rows.sheet.delimiter
        for code, name in enumerate(tidy) if column != "users" else ():
            if "\n" in name and delimiter and delimiter in name:
                problem = "the name runs over several rows; check its quotation marks"
                raise self.error(np.argmax(codes == code), column, problem, part)
        return merged[codes], np.asarray(names, object)

    def numbers(self, column: str) -> np.ndarray:
        """Of shape (rows, columns). In a column for each user, a blank is NaN."""
        places, is_value = self.layout.places[column], column == self.value
        cells = self.cells.across(places)
        filled: Any = ~blanks(cells) if is_value and self.layout.wide else slice(None)
        numbers = np.full(len(cells), np.nan)
        decibels = is_value and self.zero_db is not None
        try:
            numbers[filled] = parse_numbers(cells[filled], decibels, self.rows.sheet.delimiter)
        except BadCell as bad:
            index = np.arange(len(cells))[filled][bad.index]
            advice = _SKIP * bool(blanks(cells[[index]])[0] and self.layout.value)
            row, part = divmod(index, len(places))
            raise self.error(row, column, f"{bad}{advice}", part) from None
        return numbers.reshape(-1, len(places))

    def linear(self, *, allow_zero: bool = True) -> np.ndarray:
        """The SNRs or gains as power ratios, in the shape of `numbers`."""
        values = self.numbers(self.value)
        if self.zero_db is not None:
            bad = (np.abs(values) > _MAX_DECIBELS) & ~(np.isneginf(values) & allow_zero)
            problem = f"is past ±{_MAX_DECIBELS} dB" + _SKIP * bool(np.isneginf(values).any())
        elif (bad := values < 0 if allow_zero else values <= 0).any():
            flag = column_flag(f"{self.value}_db", self.headers(self.value)[0])
            problem = f"cannot be a linear value; if it is in dB, name the column {self.value}_db"
            problem += f", or add {flag}" * (self.value not in self.layout.given)
        else:
            bad, problem = (values > 1e30) | ((values > 0) & (values < 1e-30)), "is past 1e±30"
        for row, part in np.argwhere(bad)[:1]:
            raise self.error(row, self.value, f"{values[row, part]:g} {problem}", part)
        return values if self.zero_db is None else 10 ** ((values - self.zero_db) / 10)

    def users_of_columns(self) -> np.ndarray:
        """Where each user has a column, their names."""
        names = self.rows.sheet.users or self.headers(self.value)
        return np.array([unicodedata.normalize("NFC", x) for x in names], object)

    def targets(self) -> np.ndarray | None:
        """Any target rates that were asked for: a column of them, or one for each user."""
        if TARGET not in self:
            return None
        values = self.numbers(TARGET)
        for row, part in np.argwhere(~RATE.holds(values))[:1]:
            raise self.error(row, TARGET, f"{values[row, part]:g} must be {RATE.wanted}", part)
        return values

    def of_each_group(
        self, values: np.ndarray, group: np.ndarray, column: str, problem: str
    ) -> np.ndarray:
        """The one value that all of a group's rows must have."""
        first = np.unique(group, return_index=True)[1]
        for index in np.flatnonzero(values != values[first][group])[:1]:
            row = self.cells.numbers[first[group[index]]]
            raise self.error(index, column, f"{problem} in row {row}")
        return values[first]

    def refuse_repeats(self, keys: np.ndarray, column: str, advice: Callable[[], str]) -> None:
        if (np.diff(np.sort(keys)) == 0).any():
            index = pd.Index(keys).duplicated().argmax()
            name = " ".join(
                self.cells.columns[x][index].strip() for x in self.layout.places[column]
            )
            earlier = self.cells.numbers[np.argmax(keys == keys[index])]
            raise self.error(index, column, f"{name!r} is already in row {earlier}{advice()}")
