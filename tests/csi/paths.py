"""The three ways to a result: the search with no sort, passes that sort, and presorted users."""

import functools
from unittest import mock

import jax
import numpy as np

from hstc_jax import csi
from hstc_jax.csi import _solve


def from_passes(result):
    """What the passes find. The other fields would only compile the search again."""
    return (result.sum_rate, result.num_scheduled) if isinstance(result, csi.Schedule) else result


@functools.cache
def _both_sorted(function):
    def traced(snr, *arguments, **options):
        with mock.patch.object(_solve, "_FEWEST_SORTED_DRAWS", 0):
            return [
                from_passes(function(x, *arguments, **options)) for x in (snr, csi.presort(snr))
            ]

    return jax.jit(traced)


def on_every_path(function):
    """`function`, which fails unless all paths give the same bits."""

    def compared(snr, *arguments, **options):
        with mock.patch.object(_solve, "MOST_SORTED", 0):
            searched = function(snr, *arguments, **options)
        if snr.shape[-1] <= _solve.MOST_SORTED:
            for found in _both_sorted(function)(snr, *arguments, **options):
                jax.tree.map(np.testing.assert_array_equal, found, from_passes(searched))
        return searched

    return compared
