"""Under `jit` a scheduler gives the bits of a plain call, and NaN for a bad draw."""

import jax
import numpy as np
import pytest

from hstc_jax import csi
from tests.csi.paths import on_every_path

SLOW = [pytest.mark.slow, pytest.mark.optimised]


def awkward(users, draws=3000):
    """Ties, absent users, wide spreads and the ends of float32, each with its own target."""
    rng = np.random.default_rng(users)
    shape = (draws // 5, users)
    kinds = [
        rng.exponential(20, shape),
        10 ** (rng.integers(-5, 15, shape) / 10),
        rng.integers(0, 12, shape),
        10 ** rng.uniform(-9, 9, shape),
        rng.choice([-0.0, 1e-37, 1.0, 3.0, 2e38], shape),
    ]
    rate = rng.choice([1e-38, 1e-7, 0.01, 0.1, 0.4, 1.0, 2.0, 100.0], draws, p=[0.02, *[0.14] * 7])
    relay_snr = rng.choice([np.inf, np.inf, 3, 63], draws)
    return np.float32(np.concatenate(kinds)), np.float32(rate) + 2e-38, np.float32(relay_snr)


@pytest.mark.parametrize("users", [1, 8, pytest.param(64, marks=SLOW)])
def test_gius_gives_the_same_bits_on_every_path(users):
    snr, rate, relay_snr = awkward(users)
    found = on_every_path(csi.gius)(snr, rate, relay_snr=relay_snr)
    assert found.num_scheduled.max() == users


@pytest.mark.parametrize("function", [csi.lbus, csi.gius])
@pytest.mark.slow
@pytest.mark.optimised
def test_a_count_gives_the_same_bits_on_every_path(function):
    snr, rate, relay_snr = awkward(10)
    on_every_path(function)(snr, rate, relay_snr=relay_snr, num_scheduled=np.arange(len(snr)) % 12)


def test_a_bad_traced_value_spoils_its_own_draw_only():
    snr = np.tile(np.float32([17, 10, 9, 7, 5]), (5, 1))
    snr[1:4, 2] = [np.nan, -1, np.inf]
    found = jax.jit(csi.gius)(snr, np.float32([1, 1, 1, 1, 0]))
    assert np.isnan(found.sum_rate).tolist() == [False] + [True] * 4
    assert found.num_scheduled.tolist() == found.mask.sum(-1).tolist() == [3] + [0] * 4
