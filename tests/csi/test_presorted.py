import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import csi
from tests.csi.paths import on_every_path, without_users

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


@pytest.mark.slow
@pytest.mark.optimised
def test_one_sort_serves_a_grid_of_rates_and_means():
    gains = np.random.default_rng(0).exponential(1, (500, 9)).astype(np.float32)
    rates, means = np.float32([0.2, 1, 2])[:, None, None], np.float32([0, 3, 70])[:, None]
    expected, users = csi.gius(gains * 0.3 * means[..., None], rates), csi.presort(gains)

    def at(rate, mean):
        return without_users(csi.gius(users.scaled(0.3).scaled(mean), rate))

    mapped = jax.vmap(jax.vmap(at, (None, 0)), (0, None))
    for found in (jax.jit(at)(rates, means), jax.jit(mapped)(rates.ravel(), means.ravel())):
        jax.tree.map(np.testing.assert_array_equal, found, without_users(expected))


def test_scaled_users_can_be_indexed_and_mapped_like_an_array():
    snr, factor = np.float32([[9, 1, 3], [2, 30, 7]]), np.float32([[1], [8]])
    users = csi.presort(snr).scaled(factor)
    found = jax.jit(jax.vmap(lambda users: csi.gius(users, 1).sum_rate))(users)
    np.testing.assert_allclose(found, csi.gius(snr * factor[..., None], 1).sum_rate, rtol=1e-6)


def test_a_bad_traced_value_spoils_its_own_draw_only():
    snr = np.tile(np.float32([17, 10, 9, 7, 5]), (9, 1))
    snr[1:5, 2] = [np.nan, -1, np.inf, -1]
    factor = np.float32([1, 1, 1, 1, 0, -1, np.nan, 1e38, 1])
    rate = np.float32([1] * 8 + [0])
    found = jax.jit(lambda s, f, r: csi.gius(csi.presort(s).scaled(f), r))(snr, factor, rate)
    assert np.isnan(found.sum_rate).tolist() == [False] + [True] * 8
    assert found.num_scheduled.tolist() == found.mask.sum(-1).tolist() == [3] + [0] * 8


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"snr\[1\] is -2"):
        csi.presort([1, -2])
    with pytest.raises(ValueError, match="factor must be finite and not negative"):
        csi.presort([1, 2]).scaled(-1)
    with pytest.raises(ValueError, match=r"snr \(2,\), factor \(3,\)"):
        csi.presort(jnp.ones((2, 2))).scaled(jnp.ones(3))
