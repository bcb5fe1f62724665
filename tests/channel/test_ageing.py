"""Stale reports: how they age, and how fast."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import constants, stats

from hstc_jax import channel, link

KEY = jax.random.key(0)


def test_an_aged_snr_is_noncentral_chi_square_about_its_report():
    snr, means, rho = np.array([[40, 0.3, 5, 9], [20, 20, 1, 300], [0.99, 0.9, -0.4, 0]])
    aged = np.asarray(channel.sample_aged_snr(KEY, snr, means, rho, 50_000))
    scale = (1 - rho**2) * means / 2
    chances = stats.ncx2.cdf(aged / scale, 2, rho**2 * snr / scale)
    assert min(stats.kstest(column, "uniform").pvalue for column in chances.T) > 1e-3
    np.testing.assert_allclose(np.corrcoef(chances.T), np.eye(4), atol=0.02)


def test_fresh_reports_come_back_to_the_bit_and_nobody_arrives_or_leaves():
    snr = np.float32([3.3, 0, 1e-30, 7e20])
    np.testing.assert_array_equal(channel.sample_aged_snr(KEY, snr, 20, [[1], [-1]]), [snr, snr])
    aged = channel.sample_aged_snr(KEY, snr, [[20], [0]], 0)
    np.testing.assert_array_equal(aged > 0, [snr > 0] * 2)


def test_slopes_at_the_edges():
    def total(snr, rho):
        return channel.sample_aged_snr(KEY, snr, 20.0, rho).sum()

    snr = np.float32([5, 0])
    assert jax.grad(total)(snr, 1.0).tolist() == [1, 0]
    assert np.isfinite(jax.grad(total)(snr, 0.9)).all()
    assert not any(np.isfinite(mode(total, 1)(snr, 1.0)) for mode in (jax.jacfwd, jax.jacrev))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-13)])
def test_the_doppler_correlation_against_mpmath(dtype, tolerance):
    speeds = np.concatenate([[0], np.geomspace(1e-3, 8000, 200)]).astype(dtype)
    phases = 2 * np.pi * speeds.astype(float) * 2e9 / constants.c * 5e-3
    found = link.doppler_correlation(speeds, 2, 5)
    expected = [float(mpmath.besselj(0, x)) for x in phases]
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    assert found[0] == found.max() == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channel.sample_aged_snr(KEY, [1], 1, 99), "correlation must be from -1 to 1"),
        (lambda: channel.sample_aged_snr(KEY, [1, 2], [1, 2, 3], 1), "do not broadcast"),
        (lambda: link.doppler_correlation(3, 2e9, 5), "frequency_ghz must be .* in GHz"),
        (lambda: link.doppler_correlation(3, 2, -5), "delay_ms must be finite and not negative"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
