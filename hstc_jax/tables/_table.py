"""A table's names and numbers, with errors that name the row and column."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hstc_jax._core.domains import RATE
from hstc_jax._core.text import from_spreadsheet_text
from hstc_jax.tables._cells import Cells
from hstc_jax.tables._layout import Layout, quoted
from hstc_jax.tables._numbers import BadCell, blanks, parse_numbers
from hstc_jax.tables._options import TARGET, Wanted, column_flag
from hstc_jax.tables._rows import Sheet

_MAX_DECIBELS = 300
_SKIP = "; --skip-blank leaves out such rows"


class Claim(NamedTuple):
    """Of the values' unit. If `inferred` from our reading of a sentence, a flag can overrule it."""

    unit: str
    source: str
    inferred: bool = False


@dataclass
class Table:
    """What is known of a table, which each step of reading adds to.

    Attributes:
        notices: they wait until the whole table is found good.
        doubts: the warnings that outlive a fit.
        misreadings: doubts for which the table is refused, unless it is confirmed.
        zero_db: the values are linear if this is None, and else in dB above it.
        cells: those of the rows that are kept.
    """

    sheet: Sheet
    layout: Layout
    wanted: Wanted
    notices: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    misreadings: list[str] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
    zero_db: float | None = None
    cells: Cells = field(init=False)

    def __contains__(self, column: str) -> bool:
        return column in self.layout.places

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def value(self) -> str:
        return self.layout.value or ""

    def headers(self, column: str) -> list[str]:
        return [self.sheet.header[place].strip() for place in self.layout.places[column]]

    def quoted(self, places: Sequence[int]) -> str:
        return quoted(self.sheet.header, places)

    def error(self, index: Any, column: str, problem: str, part: Any = 0) -> ValueError:
        place = f"row {self.cells.numbers[index]}, column {self.headers(column)[part]!r}"
        if (users := self.sheet.users) and len(self.layout.places[column]) == len(users):
            place += f" of user {users[part]!r}"
        return ValueError(f"{place}: {problem}")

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
        delimiter = self.sheet.delimiter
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
            numbers[filled] = parse_numbers(cells[filled], decibels, self.sheet.delimiter)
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

    def owners(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """Whose each of the `numbers` is, and their names. If wide, those are the columns'."""
        if not self.layout.wide:
            codes, names = self.names(column)
            return codes[:, None], names
        headers = self.sheet.users or self.headers(self.value)
        names = np.array([unicodedata.normalize("NFC", x) for x in headers], object)
        return np.broadcast_to(np.arange(len(names)), (len(self), len(names))), names

    def targets(self) -> np.ndarray | None:
        """Any target rates that were asked for, one for each value, row after row."""
        if TARGET not in self:
            return None
        values = self.numbers(TARGET)
        for row, part in np.argwhere(~RATE.holds(values))[:1]:
            raise self.error(row, TARGET, f"{values[row, part]:g} must be {RATE.wanted}", part)
        return np.broadcast_to(values, (len(self), len(self.layout.value_places))).flatten()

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
            codes, names = self.names(column)
            earlier = self.cells.numbers[np.argmax(keys == keys[index])]
            problem = f"{names[codes[index]]!r} is already in row {earlier}{advice()}"
            raise self.error(index, column, problem)
