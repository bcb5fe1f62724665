"""What the commands print. Data goes to standard output, and remarks to standard error."""

import contextlib
import enum
import json
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from rich import box
from rich.console import Console
from typer import Option

from hstc_jax._core.text import printable, table_of


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


FormatOption = Annotated[Format, Option("--format", help="How to print the answer.")]
RateOption = Annotated[
    float | None, Option(help="All users' target, in bit/s/Hz; else the table's column rate.")
]


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


def from_db_option(name: str, decibels: float) -> float:
    if not abs(decibels) <= 300:
        raise ValueError(f"{name} must be between -300 and 300 dB, but it is {decibels}")
    return 10 ** (decibels / 10)


def remark(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        remark(record.getMessage())


@contextlib.contextmanager
def log_as_remarks() -> Iterator[None]:
    """Logged notices and Python's warnings each become one line."""
    logger, handler = logging.getLogger("hstc_jax"), _Remarks()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning, module="hstc_jax")
            warnings.showwarning = lambda message, *_, **__: remark(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)


def fail(message: str) -> int:
    """Print an error on one line, and return the exit status for it."""
    remark(f"error: {' '.join(message.split())}")
    return 1


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    # Wider than any terminal: a wrapped line can be read, but a cropped number cannot.
    Console(width=10_000).print(table_of(headers, rows, box.SIMPLE_HEAD))
