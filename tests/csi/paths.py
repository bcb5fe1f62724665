"""Two ways to a result: a plain call, and one under `jit` that drops the users."""

import functools

import jax
import numpy as np

from hstc_jax import csi


def without_users(result):
    """`jit` then drops the search for the users' indices, as it does in a sweep."""
    return (result.sum_rate, result.num_scheduled) if isinstance(result, csi.Schedule) else result


@functools.cache
def _traced(function):
    return jax.jit(lambda *arguments, **options: without_users(function(*arguments, **options)))


def on_every_path(function):
    """`function`, which fails unless both paths give the same bits."""

    def compared(*arguments, **options):
        plain, traced = (x(*arguments, **options) for x in (function, _traced(function)))
        jax.tree.map(np.testing.assert_array_equal, traced, without_users(plain))
        return plain

    return compared
