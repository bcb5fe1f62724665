"""What a sweep keeps: its results, its checkpoint, and the folder that holds them."""

from hstc_jax.sweep.store._code_check import check_stored_work
from hstc_jax.sweep.store._folder import Folder, load_writers
from hstc_jax.sweep.store._histograms import percentile
from hstc_jax.sweep.store._identity import identity_of
from hstc_jax.sweep.store._results import load, to_dataset, to_table

__all__ = [
    "Folder",
    "check_stored_work",
    "identity_of",
    "load",
    "load_writers",
    "percentile",
    "to_dataset",
    "to_table",
]
