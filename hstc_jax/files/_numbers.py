"""Numbers as people type them, in any of the usual conventions."""

import re
from collections.abc import Sequence

import numpy as np

_TIDY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
)
_TIDY |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF0B, 0xFF1A)}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{others}]\d{{3}})+(\{mark}\d*)?")
    for mark, others in ((".", ", '"), (",", ". '"))
}
_UNIT = re.compile(r"\s*db$", re.IGNORECASE)


class BadCell(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def parse_numbers(cells: Sequence[str], *, decibels: bool, delimiter: str | None) -> np.ndarray:
    joined = "\n".join(cells)
    if joined.isascii() and "_" not in joined:
        try:
            numbers = np.array(cells, float)
            if np.isfinite(numbers).all():
                return numbers
        except ValueError:
            pass
    tidy = [cell.translate(_TIDY).strip() for cell in cells]
    if decibels:  # never in the thousands, so either mark is a decimal one
        tidy = [_UNIT.sub("", cell).replace(",", ".") for cell in tidy]
    else:
        mark = _decimal_mark(tidy, delimiter)
        tidy = [_with_point(cell, mark) for cell in tidy]
    for index, cell in enumerate(tidy):
        if not _PLAIN.fullmatch(cell):
            raise BadCell(
                index, f"{cells[index]!r} is not a number" if cell else "the cell is empty"
            )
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
