import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from hstc_jax import csi, sic


def test_sinr_and_rates():
    np.testing.assert_allclose(sic.sinr([17, 9, 7, 0]), [1, 9 / 8, 7, 0], rtol=1e-6)
    assert sic.rates([17, 9, 7, 0]).sum() == pytest.approx(math.log2(34))


def test_a_strong_user_does_not_hide_the_weak_ones():
    assert sic.sinr(np.float32([1e9, 3, 1]))[0] == pytest.approx(2e8, rel=1e-6)


def test_satellite_sinr():
    np.testing.assert_allclose(sic.satellite_sinr([0.75, 0.25], 8), [2, 2], rtol=1e-6)
    assert sic.satellite_sinr([0.75, 0.25, 0], math.inf).tolist() == [3, math.inf, 0]


@pytest.mark.parametrize("relay_snr", [0.1, 5.0, 100.0, 1e4])
@pytest.mark.parametrize("rate", [0.1, 0.9, 2.0])
def test_the_power_split_delivers_the_sum_rate(rate, relay_snr):
    snr = np.random.default_rng(0).exponential(20, (500, 12)).astype(np.float32)
    schedule = csi.gius(snr, rate, relay_snr=relay_snr)
    taken = np.asarray(schedule.take(snr), float)
    split = sic.power_split(taken, rate, relay_snr=relay_snr)

    def capacities(powers):
        return np.log2(1 + powers / (1 + np.cumsum(powers[:, ::-1], 1)[:, ::-1] - powers))

    share = np.asarray(split.share, float)
    delivered = np.minimum(capacities(taken), capacities(share * relay_snr))
    np.testing.assert_allclose(share.sum(1), schedule.num_scheduled > 0, rtol=1e-6)
    np.testing.assert_allclose(delivered.sum(1), schedule.sum_rate, rtol=1e-5)
    np.testing.assert_allclose(split.rate, delivered, rtol=1e-5)
    assert np.all(delivered[taken > 0] >= rate * (1 - 1e-5))


def test_an_infeasible_schedule_has_no_split():
    with pytest.raises(ValueError, match="not a feasible schedule"):
        sic.power_split([30, 24, 15, 3], 1)
    with pytest.raises(ValueError, match="relay_snr is too low"):
        sic.power_split([30, 3], 1, relay_snr=2)
    share = jax.jit(sic.power_split)(jnp.array([[30.0, 3], [3, 30]]), 1.0).share
    assert np.isnan(share).tolist() == [[False, False], [True, True]]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("relay_snr", [20.0, 500.0, math.inf])
def test_gradients(relay_snr):
    def share(snr):
        return sic.power_split(snr, 1.0, relay_snr=relay_snr).share

    check_grads(share, (jnp.array([31.0, 9, 3]),), 1)


def test_bad_snr():
    with pytest.raises(ValueError, match=r"snr\[0\] is -1"):
        sic.sinr([-1, 2])
    traced = jax.jit(sic.sinr)(jnp.array([[-1.0, 2], [3, 2]]))
    assert np.isnan(traced).tolist() == [[True, True], [False, False]]


def test_shape_annotations_are_enforced_under_test(monkeypatch):
    monkeypatch.setattr(sic._sinr, "sinr_of", lambda _: jnp.ones(()))
    with pytest.raises(TypeError, match="users"):
        sic.sinr([1.0, 2.0])
