"""What the commands print. Data goes to standard output, and remarks to standard error."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hstc_jax._text import printable


def remark(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def fail(message: str) -> int:
    """Print an error on one line, and return the exit status for it."""
    remark(f"error: {' '.join(message.split())}")
    return 1


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(Text(printable(header)), justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    # Wider than any terminal: a wrapped line can be read, but a cropped number cannot.
    Console(width=10_000).print(table)
