"""Users' text on its way in and out: decoded once, and never run as a formula or markup."""

import codecs
import contextlib
import difflib
import re
from collections.abc import Iterable
from typing import Any

WARNING_COMMENT = "# warning: "  # how a fit.toml keeps a warning for the scenarios that include it

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def encoding_of(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32 or, failing those, Windows-1252."""
    head = data[:4096]
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        lenient = data.decode(errors="replace")
        damaged = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) - damaged < damaged:
            return "cp1252"
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not UTF-8, though other text is; save it as UTF-8"
        ) from None
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with LF line ends."""
    with contextlib.suppress(UnicodeDecodeError):
        text = data.decode(encoding_of(data))
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError("this is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def printable(text: str) -> str:
    """One line with control characters spelt out, so that none reaches a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")


def spreadsheet_text(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text and does not evaluate."""
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def csv_text(frame: Any) -> str:
    """A DataFrame with its floats in full, and its names so that no spreadsheet evaluates them."""
    text = frame.select_dtypes(exclude=["number", "bool", "boolean"])
    guarded = {name: text[name].map(spreadsheet_text, na_action="ignore") for name in text}
    return frame.assign(**guarded).to_csv(index=False, lineterminator="\n")


def from_spreadsheet_text(cell: str) -> str:
    """The inverse of `spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def figure_text(text: str) -> str:
    """A label that Matplotlib does not read as mathematics."""
    return printable(text).replace("$", r"\$")


def unknown(kind: str, name: str, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    close = difflib.get_close_matches(name.lower(), names, n=1)
    advice = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
    return ValueError(f"unknown {kind} {name!r}; {advice}")
