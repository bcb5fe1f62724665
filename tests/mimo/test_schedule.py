"""Schedules for several antennas, against enumeration and rechecked in float64."""

import jax
import numpy as np
import pytest

from hstc_jax import csi, mimo
from tests.imitation import as_on_a_tpu
from tests.oracles import antennas as oracle

SHORTFALL = 1e-5  # of a target SINR in float32, as docs/limits.md states


def assert_valid(found, h, rate, tolerance=SHORTFALL):
    order, count = np.asarray(found.order), np.asarray(found.num_scheduled)
    users = np.arange(h.shape[-2])
    np.testing.assert_array_equal(order >= 0, users < count[..., None])
    np.testing.assert_array_equal((order[..., None] == users).sum(-2), found.mask)
    sinr = oracle.sinr(oracle.in_order(h, order[..., : count.max()]))
    margins = np.where(sinr > 0, sinr / (2 ** np.asarray(rate)[..., None] - 1), np.inf)
    np.testing.assert_array_equal((sinr > 0).sum(-1), count)
    assert margins.min() > 1 - tolerance
    np.testing.assert_allclose(found.sum_rate, np.log2(1 + sinr).sum(-1), rtol=1e-5)


def awkward(seed, draws, users, antennas):
    """A quarter each: plain, with twins, with absent users, and spread over 90 dB."""
    h = oracle.channels(seed, draws, users, antennas)
    h[1::4, 1], h[2::4, ::3] = h[1::4, 0], 0
    h[3::4] *= 10 ** np.random.default_rng(seed).uniform(-1, 3.5, (draws // 4, users, 1))
    return h.astype(np.complex64)


H, RATES = awkward(0, 120, 6, 2), np.resize([0.5, 2, 3, 5, 40], 120)
H[0] = 0


def test_exhaustive_is_the_optimum_of_every_set_in_every_order():
    found, (count, best) = mimo.exhaustive(H, RATES), oracle.optimum(H.astype(complex), RATES)
    assert_valid(found, H, RATES)
    np.testing.assert_array_equal(found.num_scheduled, count)
    np.testing.assert_allclose(found.sum_rate, best, rtol=1e-5)
    assert set(count) == set(range(7))


def test_a_schedule_is_feasible_and_takes_the_limits_of_csi():
    by_size = oracle.optima_by_size(H.astype(complex), RATES)
    assert_valid(free := mimo.schedule(H, RATES, relay_snr=np.full(120, np.inf)), H, RATES)
    carried = mimo.schedule(H, RATES, relay_snr=2 ** (2.5 * RATES) - 1)
    np.testing.assert_array_equal(carried.num_scheduled, np.minimum(free.num_scheduled, 2))
    best = np.take_along_axis(by_size, np.asarray(carried.num_scheduled)[None], 0)[0]
    assert np.isclose(carried.sum_rate, np.minimum(best, 2.5 * RATES), rtol=1e-5).mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", [mimo.schedule, mimo.exhaustive])
def test_exactly_k_users_or_nobody(scheduler):
    found = scheduler(H, RATES, num_scheduled=3)
    best = oracle.optima_by_size(H.astype(complex), RATES)[3]
    assert_valid(found, H, RATES)
    np.testing.assert_array_equal(found.num_scheduled, np.where(np.isnan(best), 0, 3))
    assert found.sum_rate.sum() == pytest.approx(np.nansum(best), rel=1e-2)


@pytest.mark.slow
def test_one_antenna_is_csi():
    h = oracle.channels(1, 200, 6, 1)
    snr = np.abs(h[..., 0]) ** 2
    for ours, theirs in ((mimo.schedule, csi.gius), (mimo.exhaustive, csi.optimal)):
        found, expected = ours(h, 0.9, relay_snr=200), theirs(snr, 0.9, relay_snr=200)
        np.testing.assert_array_equal(found.num_scheduled, expected.num_scheduled)
        np.testing.assert_allclose(found.sum_rate, expected.sum_rate, rtol=1e-5)


@pytest.mark.slow
def test_too_little_room_is_an_error_and_never_a_wrong_optimum():
    with pytest.raises(ValueError, match="more than max_sets = 6 feasible sets"):
        mimo.exhaustive(H, RATES, max_sets=6)
    found = np.asarray(jax.jit(lambda h: mimo.exhaustive(h, RATES, max_sets=6).sum_rate)(H))
    best, known = oracle.optimum(H.astype(complex), RATES)[1], ~np.isnan(found)
    assert 30 < known.sum() < 120
    np.testing.assert_allclose(found[known], best[known], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("antennas", [2, 4])
def test_near_the_optimum_and_100_000_schedules_meet_their_targets(antennas):
    rates = np.resize(np.repeat([0.9, 2, 3, 4], 4), 50_000)  # for each number of antennas
    h = awkward(antennas, len(rates), 10, antennas)
    found = mimo.schedule(h, rates)
    assert_valid(found, h, rates)
    for rate in np.unique(rates):
        plain = np.flatnonzero(rates == rate)[:1000:4]
        count, best = oracle.optimum(h[plain].astype(complex), rate)
        assert (np.asarray(found.num_scheduled)[plain] == count).mean() >= 0.9
        assert np.asarray(found.sum_rate)[plain].mean() == pytest.approx(best.mean(), rel=0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_hundred_users_at_eight_antennas():
    h = awkward(5, 8, 100, 8)
    found = mimo.schedule(h, 2.0)
    assert_valid(found, h, 2.0)
    assert found.num_scheduled.min() > 16


@pytest.mark.slow
def test_the_accelerators_branches_and_arithmetic_give_valid_schedules():
    with as_on_a_tpu():
        assert_valid(mimo.schedule(H, RATES), H, RATES)
