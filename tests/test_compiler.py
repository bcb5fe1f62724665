"""The requests made of XLA's CPU compiler, in the cases where it would abort or refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hstc_jax._core.compiler import each_search

pytestmark = pytest.mark.optimised


def doublings(start, limit):
    return lax.while_loop(
        lambda x: (x < limit).any(), lambda x: jnp.where(x < limit, 2 * x, x), start
    )


@pytest.mark.parametrize("rows", [1, 200_000])
def test_inputs_that_are_constant_unused_or_simplified_away(rows):
    def search(start, limit, unused, cancelled):
        return doublings(start + 0 * cancelled, limit + offset)

    def run(start):
        constant = jnp.full(rows, 90)
        return each_search(search, start, constant, start + 1, start + 2)

    offset, start = jnp.int32(10), np.full(rows, 3, np.int32)
    assert "xla_cpu_small_call" in jax.jit(run).lower(start).as_text()
    for found in (run(start), jax.jit(run)(start), jax.jit(lambda: run(start))()):
        np.testing.assert_array_equal(found, 192)


@pytest.mark.parametrize(
    "reduce",
    [
        lambda row: jnp.sort(row)[-1],
        lambda row: jnp.tile(row, 2000).max(),
        lambda row: row.at[jnp.array([0, 1])].max(row[2])[0],
    ],
)
def test_what_one_kernel_cannot_hold_runs_the_ordinary_way(reduce):
    rows = np.float32([[1, 2, 3], [4, 5, 7]])
    found = jax.jit(lambda x: each_search(lambda row: doublings(reduce(row), 20), x))(rows)
    assert found.tolist() == [24, 28]


def test_a_last_tile_that_is_not_full():
    start = np.arange(1, 12)
    found = jax.jit(lambda x: each_search(lambda x: doublings(x, 12), x, tile=4))(start)
    assert found.tolist() == [16, 16, 12, 16, 20, 12, 14, 16, 18, 20, 22]
