"""Outage with several antennas, against SciPy, a NumPy simulation and `cdi`."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from hstc_jax import cdi, mimo
from tests.calls import KEY, OwnLaw
from tests.oracles import antennas as oracle

MEANS = np.array([200.0, 50, 10])


def simulated(detector, rate, antennas, correlation=0.0, trials=200_000):
    root = np.linalg.cholesky(linalg.toeplitz(correlation ** np.arange(antennas)))
    h = oracle.channels(0, trials, 3, antennas, mean_snr=1) @ root.T * np.sqrt(MEANS)[:, None]
    share = (detector(h).min(-1) < 2**rate - 1).mean()
    return pytest.approx(share, abs=4 * np.sqrt(share / trials))


@pytest.mark.usefixtures("float64")
def test_zero_forcing_against_gammas_and_simulation():
    found = mimo.zero_forcing_outage(MEANS, [2, 1e-4, 3], [4, 6, 3])
    assert found[0] == pytest.approx(4.11568145478e-4, rel=1e-10)
    rare = stats.gamma.cdf(2**1e-4 - 1, [4, 5, 6], scale=MEANS).sum()
    assert found[1] == pytest.approx(rare, rel=1e-9, abs=0)
    assert found[2] == simulated(oracle.zero_forcing_sinr, 3, 3)


def test_absent_groups_and_the_second_hop():
    given = [200, np.nan, 50, 10], 2, 4, OwnLaw(1.0), 630
    mask, expected = [True, False, True, True], 1 - (1 - 4.1157e-4) * np.exp(-0.1)
    assert mimo.zero_forcing_outage(*given, mask=mask) == pytest.approx(expected, rel=1e-5)
    found = mimo.estimate_outage(KEY, *given, trials=20_000, mask=mask)
    # MMSE-SIC fails a little less than zero forcing.
    assert (found.estimate - 1) / np.exp(-0.1) + 1 == pytest.approx(3e-4, abs=0.3e-4)


@pytest.mark.slow
def test_one_antenna_is_cdi():
    assert mimo.zero_forcing_outage([10], 1, 1) == pytest.approx(-np.expm1(-0.1), rel=1e-6)
    found = mimo.estimate_outage(KEY, MEANS, [1e-7, 0.1, 1], 1, trials=40_000)
    assert (np.abs(found.estimate - cdi.outage(MEANS, [1e-7, 0.1, 1])) < 4 * found.stderr).all()
    assert (found.stderr < 0.01 * found.estimate).all()


@pytest.mark.slow
def test_mmse_with_more_users_than_antennas_against_simulation():
    found = mimo.estimate_outage(KEY, MEANS, 1, 2, trials=200_000, correlation=[0, 0.8])
    assert found.estimate[0] == pytest.approx(0.0188, abs=3e-4)
    for estimate, correlation in zip(found.estimate, (0.0, 0.8), strict=True):
        assert estimate == simulated(oracle.sinr, 1, 2, correlation)


@pytest.mark.slow
def test_rare_outages_and_the_intervals_cover():
    """One user's SINR is a sum of exponentials, with the correlation's eigenvalues as means."""
    values, needed = np.linalg.eigvalsh(linalg.toeplitz(0.7 ** np.arange(3))), 2**0.01 - 1
    x = needed / 10
    exact = x**3 / (6 * values.prod()) * (1 - x * (1 / values).sum() / 4)
    found = jax.vmap(
        lambda key: mimo.estimate_outage(key, [10], 0.01, 3, trials=400, correlation=0.7)
    )(jax.random.split(KEY, 200))
    assert exact < 1e-9
    assert found.estimate.mean() == pytest.approx(exact, rel=2e-3, abs=0)
    assert 0.9 <= (abs(found.estimate - exact) <= 1.96 * found.stderr).mean() < 1
    # The interval also allows for a CDF's error of 1e-4, which is the larger here.
    assert ((found.low <= exact) & (exact <= found.high)).all()
    assert (found.high - found.low).max() < 3e-4 * exact
