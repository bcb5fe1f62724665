import numpy as np
import pytest
from scipy import optimize, special, stats

from hstc_jax import channel
from tests.oracles import fading as oracle

TRUTHS = np.array(
    [
        (0.030029, 2.142224, 0.710112),
        (0.005, 0.6, 1.0),
        (0.126, 10.1, 0.835),
        (0.063, 0.739, 8.97e-4),
    ]
)


def test_mean_snr_intervals_are_the_exact_gamma_ones():
    counts = np.array([1, 2, 7, 60, 199, 200, 5000])
    snr = np.random.default_rng(0).exponential(20, (7, 5000)) * (np.arange(5000) < counts[:, None])
    found = channel.fit_mean_snr(snr)
    assert found.samples.tolist() == counts.tolist()
    np.testing.assert_allclose(found.mean_snr, snr.sum(1) / counts, rtol=1e-5)
    np.testing.assert_allclose(found.low, snr.sum(1) / stats.gamma.ppf(0.975, counts), rtol=1e-4)
    np.testing.assert_allclose(found.high, snr.sum(1) / stats.gamma.ppf(0.025, counts), rtol=1e-4)
    assert np.all((found.low < 20) & (found.high > 20))


def log_likelihood(parameters, gain):
    b0, m, omega = parameters
    delta, y = omega / (2 * b0 * m + omega), gain / (2 * b0)
    series = special.hyp1f1(1 - m, 1, -delta * y)
    return np.sum(m * np.log1p(-delta) - (1 - delta) * y + np.log(series / (2 * b0)))


def as_rows(fading):
    return np.stack([fading.b0, fading.m, fading.omega], -1)


@pytest.mark.optimised
@pytest.mark.slow
def test_shadowed_rician_fits_recover_the_truth_and_match_scipy():
    rng = np.random.default_rng(1)
    gain = np.array([oracle.sample(rng, *truth, 4000) for truth in TRUTHS], np.float32)
    found = channel.fit_shadowed_rician(gain)
    best, low, high = map(as_rows, (found.fading, found.low, found.high))
    # One sample in twenty misses, and its three estimates tend to miss together.
    assert ((low <= TRUTHS) & (high >= TRUTHS)).all(1).sum() >= 3
    assert as_rows(found.pinned)[[0, 1, 3], 1].tolist() == [True, True, False]
    assert (low[3, 1], high[3, 1]) == (0, np.inf)

    assert high[3, 0] > gain[3].mean() / 2 * 1.03, "b0's limit must allow for the mean's own error"

    samples = gain[0].astype(float)

    def most_likely(m=None):
        def loss(logs):
            b0, free_m, omega = np.exp(logs)
            return -log_likelihood((b0, m or free_m, omega), samples)

        return -optimize.minimize(loss, np.log(TRUTHS[0]), method="Nelder-Mead").fun

    peak = most_likely()
    assert log_likelihood(best[0].astype(float), samples) == pytest.approx(peak, abs=0.02)
    assert float(found.log_likelihood[0]) == pytest.approx(peak, abs=0.05)
    for end in (low, high):
        assert 2 * (peak - most_likely(float(end[0, 1]))) == pytest.approx(3.84, abs=0.15)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_interval_reaches_its_level_across_a_long_flat_profile():
    """These lognormal samples put b0 at the foot of its range, far from its upper limit."""
    gain = [np.random.default_rng(seed).lognormal(0, 1, 300) for seed in (7, 10, 11, 12)]
    found = channel.fit_shadowed_rician(np.float32(gain))
    for samples, b0, peak in zip(
        gain, found.high.b0.tolist(), found.log_likelihood.tolist(), strict=True
    ):
        there = optimize.minimize(
            lambda logs, b0=b0, samples=samples: -log_likelihood((b0, *np.exp(logs)), samples),
            [0, 0],
            method="Nelder-Mead",
        )
        assert 2 * (peak + there.fun) == pytest.approx(3.84, abs=0.15)


@pytest.mark.parametrize(
    ("fit", "samples", "message"),
    [
        (channel.fit_mean_snr, [3, -1], "from_db"),
        (channel.fit_mean_snr, [0, 0], "one positive sample"),
        (channel.fit_shadowed_rician, [1, 2, 3], "20 samples or more"),
        (channel.fit_shadowed_rician, [1] * 30, "all equal"),
        (channel.fit_shadowed_rician, [np.nan] * 30, "gain must be finite"),
    ],
)
def test_bad_samples_are_named(fit, samples, message):
    with pytest.raises(ValueError, match=message):
        fit(samples)
