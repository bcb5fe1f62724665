"""Users' text on its way in and out: decoded once, and never run as a formula or markup."""

import contextlib
import difflib
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

WARNING_COMMENT = "# warning: "  # how a fit.toml keeps a warning for the scenarios that include it

# In order of preference. With other code pages, or by the library's own ranking, short files have
# their names garbled: it takes the "−3" of valid UTF-8 for Windows-1252.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xce-\xd1][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


def decode(data: bytes) -> tuple[str, str]:
    """Text with LF line ends, and the name of its encoding."""
    from charset_normalizer import from_bytes

    found = from_bytes(
        data, steps=1, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    for match in sorted(found, key=lambda x: _ENCODINGS.index(x.encoding)):
        if match.encoding == "cp1252":
            _refuse_damaged_utf8(data)
        text = str(match).lstrip("\ufeff")
        if "\0" not in text and re.search(r"[\n-~]|^$", text):  # all that we read has some ASCII
            return text.replace("\r\n", "\n").replace("\r", "\n"), match.encoding
    raise ValueError("this is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _refuse_damaged_utf8(data: bytes) -> None:
    """Files that were joined would have one name in two spellings, and so two users."""
    if b"\0" in data or data.decode(errors="ignore").isascii() or not _UTF8_LETTER.search(data):
        return
    line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
    raise ValueError(f"line {line} is not UTF-8, though other text is; save it as UTF-8")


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


@contextlib.contextmanager
def errors_in(place: object) -> Iterator[None]:
    """Start the message of a `ValueError` with the file or the line that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
