"""Numbers as people type them, in any of the usual conventions."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hstc_jax.tables._headers import DECIBELS

_TIDY = dict.fromkeys(map(ord, "−–‐‑"), "-") | dict.fromkeys(map(ord, "\xa0\u202f\u2009"), " ")
_TIDY |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF0B, 0xFF1A)}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{others}]\d{{3}})+(\{mark}\d*)?")
    for mark, others in ((".", ", '"), (",", ". '"))
}
UNIT_SUFFIX = re.compile(rf"{DECIBELS}$", re.IGNORECASE)
ABSENT = "absent"  # in place of an SNR, whatever its unit
# What R, MATLAB, databases and spreadsheets write for no value, and for no signal in decibels.
_NO_SIGNAL = ("-inf", "-infinity", "-∞", "−∞", "−inf")
_WORDS = ("NA", "N/A", "#N/A", "<NA>", "NaN", "-nan", "null", "None", *_NO_SIGNAL)
_BLANKS = {"", "-", "--", "–", "—"} | {
    spelt for word in _WORDS for spelt in (word, word.lower(), word.upper(), word.title())
}


class BadCell(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def blanks(cells: np.ndarray, *, names: bool = False) -> np.ndarray:
    """Which cells hold no value. Among `names`, "NA" is a name like any other."""
    known = {""} if names else _BLANKS
    return np.fromiter(map(known.__contains__, map(str.strip, cells.tolist())), bool, len(cells))


def is_empty(cells: np.ndarray) -> bool:
    return all(cell.strip() in _BLANKS for cell in cells)


def parse_numbers(cells: np.ndarray, decibels: bool, delimiter: str | None) -> np.ndarray:
    joined = "".join(cells.tolist())
    if joined.isascii() and "_" not in joined:
        with contextlib.suppress(ValueError):
            if np.isfinite(numbers := cells.astype(float)).all():
                return numbers
    codes, distinct = pd.factorize(cells)
    try:
        return _parse_typed(distinct, decibels, delimiter)[codes]
    except BadCell as bad:
        raise BadCell(int(np.argmax(codes == bad.index)), str(bad)) from None


def _parse_typed(cells: Sequence[str], decibels: bool, delimiter: str | None) -> np.ndarray:
    nothing = "-inf" if decibels else "0"
    tidy = [nothing if cell == ABSENT else cell.translate(_TIDY).strip() for cell in cells]
    if decibels:  # never in the thousands, so either mark is a decimal one
        tidy = [UNIT_SUFFIX.sub("", cell).rstrip().replace(",", ".") for cell in tidy]
        tidy = ["-1e999" if cell.lower() in _NO_SIGNAL else cell for cell in tidy]
    else:
        mark = _decimal_mark(tidy, delimiter)
        tidy = [_with_point(cell, mark) for cell in tidy]
    for index, cell in enumerate(tidy):
        if not _PLAIN.fullmatch(cell):
            filled = cells[index].strip()[:100]
            raise BadCell(index, f"{filled!r} is not a number" if filled else "the cell is empty")
    return np.array(tidy, float)


def _decimal_mark(cells: Sequence[str], delimiter: str | None) -> str:
    """The mark that some cell cannot be using for thousands."""
    for mark, other in (",.", ".,"):
        if any(mark in cell and not _GROUPED[other].fullmatch(cell) for cell in cells):
            return mark
    for index, cell in enumerate(cells):
        if "," in cell and cell.count(",") == 1 and delimiter != ";":
            raise BadCell(index, f"{cell!r} may have a decimal comma or thousands; use a point")
    return "," if delimiter == ";" and any(cell.count(",") == 1 for cell in cells) else "."


def _with_point(cell: str, mark: str) -> str:
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-\{mark}]", "", cell)
    return cell.replace(mark, ".")
