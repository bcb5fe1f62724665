"""The rows of a CSV, TSV or xlsx file, from its header on, as text."""

import csv
import io
import itertools
import logging
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hstc_jax._core.text import decode, encoding_of, printable

LOG = logging.getLogger("hstc_jax.files")

MAX_BYTES = 200_000_000
UNCLOSED = ("",)  # stands for a row whose quotation mark swallows the rows after it
_HEADER_WITHIN = 100
# A file of one column splits the same way under each, and its commas are decimal marks.
_DELIMITERS = ";\t|,"


class Rows(NamedTuple):
    """`body` gives each row with its number in the file. A workbook has no `delimiter`."""

    header: Sequence[str]
    body: Iterator[tuple[int, Sequence[str]]]
    delimiter: str | None


def read_rows(path: Path, score: Callable[[Sequence[str]], int]) -> Rows | None:
    """The header is the first of the top rows with the best `score`; None if all score 0."""
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    _check_size(max(len(data), path.stat().st_size))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    sources = _sheets(data) if data.startswith(b"PK\x03\x04") else _splittings(decode(data))
    best, found = (0, True), None
    for rows, delimiter in sources:
        top = list(itertools.islice(rows, _HEADER_WITHIN))
        for index, (_, cells) in enumerate(top):
            if (merit := (score(cells), len(cells) > 1)) > best:
                best, found = merit, Rows(cells, itertools.chain(top[index + 1 :], rows), delimiter)
    if found and found.delimiter and encoding_of(data) == "cp1252":
        LOG.warning(
            "%s is read as Windows-1252; if its names look wrong, save it as UTF-8",
            printable(str(path)),
        )
    return found


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"a table can hold {MAX_BYTES // 10**6} MB at most; split it up")


def _splittings(text: str) -> Iterator[tuple[Iterator[tuple[int, Sequence[str]]], str | None]]:
    odd_quotes = text.count('"') % 2 == 1

    def rows(delimiter: str) -> Iterator[tuple[int, Sequence[str]]]:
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

    for delimiter in _DELIMITERS:
        yield rows(delimiter), delimiter


def _lines(text: str) -> Iterator[str]:
    """Lines without a copy of the text, which `io.StringIO` would make at four bytes a letter."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _sheets(data: bytes) -> Iterator[tuple[Iterator[tuple[int, Sequence[str]]], str | None]]:
    import openpyxl

    def open_book(values: bool) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)

    def rows(values: Any, formulas: Any) -> Iterator[tuple[int, Sequence[str]]]:
        values.reset_dimensions()  # some programs store a wrong size, which would cut rows off
        formulas.reset_dimensions()
        try:
            pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
            for number, (cells, typed) in enumerate(pairs, start=1):
                yield number, [_cell_text(*pair) for pair in zip(cells, typed, strict=True)]
        except Exception as error:
            raise unreadable from error

    unreadable = ValueError("this is not a readable .xlsx workbook; save it as .xlsx or CSV")
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        books = [open_book(values) for values in (True, False)] if size <= MAX_BYTES else []
    except Exception as error:  # zipfile and the XML parser raise many kinds
        raise unreadable from error
    _check_size(size)
    for values, formulas in zip(*(book.worksheets for book in books), strict=True):
        if values.sheet_state == "visible":
            yield rows(values, formulas), None


def _cell_text(cell: Any, typed: Any) -> str:
    """What a cell shows. A formula that was never calculated stays as it was typed."""
    if cell.value is None:
        return typed if isinstance(typed, str) else ""
    if isinstance(cell.value, int) and set(cell.number_format) == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))
    return str(cell.value)
