"""Reading users' measurements. Programs use these through `files`."""

from hstc_jax.tables._formats import content_of, read_bytes
from hstc_jax.tables._groups import Groups, read_groups, read_link
from hstc_jax.tables._layout import listed
from hstc_jax.tables._options import FIT_WARNINGS
from hstc_jax.tables._reading import BETWEEN_WARNINGS, FilePath
from hstc_jax.tables._rows import LOG, UNCLOSED, WINDOWS_NOTICE, Sheet, find_header
from hstc_jax.tables._samples import Samples, read_samples
from hstc_jax.tables._slots import Slots, read_slots

__all__ = [
    "BETWEEN_WARNINGS",
    "FIT_WARNINGS",
    "LOG",
    "UNCLOSED",
    "WINDOWS_NOTICE",
    "FilePath",
    "Groups",
    "Samples",
    "Sheet",
    "Slots",
    "content_of",
    "find_header",
    "listed",
    "read_bytes",
    "read_groups",
    "read_link",
    "read_samples",
    "read_slots",
]
