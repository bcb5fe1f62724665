"""The rows of a CSV, TSV or xlsx file as text, and which of them is the header."""

import csv
import functools
import io
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hstc_jax._core.text import decode, encoding_of
from hstc_jax.files import _workbook

LOG = logging.getLogger("hstc_jax.files")

MAX_BYTES = 200_000_000
UNCLOSED = ("",)  # stands for a row whose quotation mark swallows the rows after it
_HEADER_WITHIN = 100
# A file of one column splits the same way under each, and its commas are decimal marks.
_DELIMITERS = ";\t|,"

Row = tuple[int, Sequence[str]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet of this `name`, or a `text` split at one `delimiter`."""

    rows: Callable[[], Iterator[Row]]
    name: str = ""
    delimiter: str | None = None
    text: str = ""
    encoding: str = ""

    @functools.cached_property
    def top(self) -> list[Row]:
        return list(itertools.islice(self.rows(), 2 * _HEADER_WITHIN))


@dataclass(frozen=True)
class Rows:
    """A sheet whose header is its row at `index`."""

    sheet: Sheet
    index: int

    @property
    def header(self) -> Sequence[str]:
        return self.sheet.top[self.index][1]

    @property
    def above(self) -> list[Row]:
        return self.sheet.top[: self.index]

    @property
    def first(self) -> list[Row]:
        return self.sheet.top[self.index + 1 :]

    def body(self) -> Iterator[Row]:
        return itertools.islice(self.sheet.rows(), self.index + 1, None)


def read_sheets(path: Path) -> list[Sheet]:
    """Each way to take the file as rows."""
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    _check_size(max(len(data), path.stat().st_size))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        _check_size(_workbook.unpacked_size(data))
        return [Sheet(rows, name) for name, rows in _workbook.visible_sheets(data)]
    text, encoding = decode(data), encoding_of(data)
    return [
        Sheet(functools.partial(split, text, mark), delimiter=mark, text=text, encoding=encoding)
        for mark in _DELIMITERS
    ]


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"a table can hold {MAX_BYTES // 10**6} MB at most; split it up")


def find_header(sheets: Sequence[Sheet], score: Callable[[Sequence[str]], float]) -> Rows | None:
    """The first of the top rows with the best `score`; None if all score 0."""
    best, found = (0.0, True, True), None
    for sheet in sheets:
        under_title = False  # "Gain in dB" scores as well as the header "gain" below it
        for index, (_, cells) in enumerate(sheet.top[:_HEADER_WITHIN]):
            filled, comment = sum(bool(x.strip()) for x in cells), "".join(cells).startswith("#")
            merit = (score(cells), not comment, len(cells) > 1)
            if merit > best or (merit == best and under_title):
                best, found, under_title = merit, Rows(sheet, index), filled == 1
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
