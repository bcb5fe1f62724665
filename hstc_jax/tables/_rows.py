"""A file's rows as text, how many there may be, and which of them is the header."""

import contextlib
import csv
import functools
import io
import itertools
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

MAX_BYTES = 200_000_000
MAX_COLUMNS = 200_000
MAX_VALUES = 25_000_000  # in arrays; as many as `MAX_BYTES` holds in float64
MAX_DEPTH = 20


class PastLimit(ValueError):
    pass


def check_size(size: int, most: int = MAX_BYTES, what: str = "a table") -> None:
    if size > most:
        raise PastLimit(f"{what} can hold {most // 10**6} MB at most; split it up")


def check_counts(*, values: int = 0, columns: int = 0, depth: int = 0) -> None:
    if values > MAX_VALUES:
        raise PastLimit(f"a table can hold {MAX_VALUES:,} values at most; split it up")
    if columns > MAX_COLUMNS:
        raise PastLimit(f"a table can have {MAX_COLUMNS:,} columns or variables at most")
    if depth > MAX_DEPTH:
        raise PastLimit(f"its fields are nested more than {MAX_DEPTH} deep, which is the limit")


@contextlib.contextmanager
def or_refused(problem: str) -> Iterator[None]:
    try:
        yield
    except PastLimit:
        raise
    except Exception as error:  # each library raises many kinds
        raise ValueError(problem) from error


LOG = logging.getLogger("hstc_jax.files")

WINDOWS_NOTICE = "it is read as Windows-1252; if its names look wrong, save it as UTF-8"
UNCLOSED = ("",)  # stands for a row whose quotation mark swallows the rows after it
_HEADER_WITHIN = 100

Row = tuple[int, Sequence[str]]  # its number in the file, and its cells


@dataclass
class Sheet:
    """A workbook's sheet of this `name`, a `text` split at one `delimiter`, or `arrays` as columns.

    `find_header` sets the `index` of its header. Arrays that are those of a matrix have `users`.
    """

    rows: Callable[[], Iterator[Row]]
    name: str = ""
    delimiter: str | None = None
    text: str = ""
    encoding: str = ""
    arrays: Sequence[np.ndarray] = ()
    users: Sequence[str] | None = None
    index: int = 0

    @functools.cached_property
    def top(self) -> list[Row]:
        return list(itertools.islice(self.rows(), 2 if self.users else 2 * _HEADER_WITHIN))

    @property
    def header(self) -> Sequence[str]:
        return self.top[self.index][1]

    @property
    def first(self) -> list[Row]:
        return self.top[self.index + 1 :]

    @property
    def tag(self) -> str | None:
        """In a log of several kinds of record, "# Raw,…" heads those that begin with "Raw"."""
        first, mark = self.header[0].strip(), self.delimiter
        if not (mark and first.startswith("#") and len(self.header) > 1):
            return None
        tag = first[1:].strip()
        start = rf"^{re.escape(tag + mark)}(?! *{re.escape(self.header[1].strip())}\b)"
        return tag if tag and re.search(start, self.text, re.MULTILINE) else None

    def body(self) -> Iterator[Row]:
        return itertools.islice(self.rows(), self.index + 1, None)


def find_header(sheets: Sequence[Sheet], score: Callable[[Sequence[str]], float]) -> Sheet | None:
    """The sheet with the first of the top rows that has the best `score`; None if all score 0."""
    best, found = (0.0, True, True), None
    for sheet in sheets:
        under_title = False  # "Gain in dB" scores as well as the header "gain" below it
        for index, (_, cells) in enumerate(sheet.top[:_HEADER_WITHIN]):
            filled, comment = sum(bool(x.strip()) for x in cells), "".join(cells).startswith("#")
            merit = (score(cells), not comment, len(cells) > 1)
            if merit > best or (merit == best and under_title):
                best, found, sheet.index, under_title = merit, sheet, index, filled == 1
            elif filled and not comment:
                under_title = False
    return found


def split(text: str, delimiter: str) -> Iterator[Row]:
    odd_quotes = '"' in text and text.count('"') % 2 == 1
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and odd_quotes:
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        yield number, UNCLOSED


def _lines(text: str) -> Iterator[str]:
    """Lines without a copy of the text, which `io.StringIO` would make at four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end
