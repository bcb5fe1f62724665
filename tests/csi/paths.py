"""Three ways to a result: a plain call, and under `jit` an array and presorted users."""

import functools

import jax
import numpy as np

from hstc_jax import csi


def without_users(result):
    """`jit` then drops the search for the users' indices, as it does in a sweep."""
    return (result.sum_rate, result.num_scheduled) if isinstance(result, csi.Schedule) else result


@functools.cache
def _both_traced(function):
    def traced(snr, *arguments, **options):
        return [without_users(function(x, *arguments, **options)) for x in (snr, csi.presort(snr))]

    return jax.jit(traced)


def on_every_path(function):
    """`function`, which fails unless all paths give the same bits."""

    def compared(snr, *arguments, **options):
        plain = function(snr, *arguments, **options)
        for found in _both_traced(function)(snr, *arguments, **options):
            jax.tree.map(np.testing.assert_array_equal, found, without_users(plain))
        return plain

    return compared
