"""Reading users' measurements. Programs use these through `files`."""

from hstc_jax.tables._formats import read_bytes, sheets_in
from hstc_jax.tables._groups import Groups, read_groups, read_link
from hstc_jax.tables._layout import FIT_WARNINGS, listed
from hstc_jax.tables._rows import LOG, UNCLOSED, WINDOWS_NOTICE, Rows, Sheet, find_header
from hstc_jax.tables._samples import Samples, read_samples
from hstc_jax.tables._slots import Slots, read_slots
from hstc_jax.tables._table import BETWEEN_WARNINGS, FilePath

__all__ = [
    "BETWEEN_WARNINGS",
    "FIT_WARNINGS",
    "LOG",
    "UNCLOSED",
    "WINDOWS_NOTICE",
    "FilePath",
    "Groups",
    "Rows",
    "Samples",
    "Sheet",
    "Slots",
    "find_header",
    "listed",
    "read_bytes",
    "read_groups",
    "read_link",
    "read_samples",
    "read_slots",
    "sheets_in",
]
