"""What the commands print. Data goes to standard output, and remarks to standard error."""

import contextlib
import json
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.table import Column, Table
from typer import Option

from hstc_jax._core.text import printable

FormatOption = Annotated[
    Literal["table", "csv", "json"], Option("--format", help="How to print the answer.")
]


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))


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
    columns = (Column(printable(header), justify="right") for header in headers)
    table = Table(*columns, box=SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*map(printable, row))
    # Wider than any terminal: a wrapped line can be read, but a cropped number cannot.
    Console(width=10_000, markup=False, emoji=False).print(table)
