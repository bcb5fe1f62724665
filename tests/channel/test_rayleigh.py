import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hstc_jax import channel


def test_units():
    np.testing.assert_allclose(channel.from_db([-np.inf, 0, 10, 30]), [0, 1, 10, 1000], rtol=1e-6)
    np.testing.assert_allclose(channel.to_db([1, 100]), [0, 20], rtol=1e-6)
    assert channel.mean_snr(0.5, 20) == 20


def test_each_user_is_exponential_with_its_own_mean():
    means = [0.5, 20, 3000]
    snr = np.asarray(channel.sample_snr(jax.random.key(0), means, (100_000,)))
    assert snr.shape == (100_000, 3)
    for column, mean in zip(snr.T, means, strict=True):
        assert stats.kstest(column, stats.expon(scale=mean).cdf).pvalue > 0.01
    assert abs(np.corrcoef(snr.T)[0, 1]) < 0.015


def test_both_tails_are_resolved_in_float32(monkeypatch):
    bits = np.uint32([0, 1, 1000, 2**30, 2**32 - 1, 2**32 - 2, 2**31])
    monkeypatch.setattr(jax.random, "bits", lambda *_: jnp.asarray(bits))
    exact = stats.expon.isf((2**32 - bits.astype(float) - 0.5) / 2**32)
    exact[:4] = stats.expon.ppf((bits[:4] + 0.5) / 2**32)
    np.testing.assert_allclose(channel.sample_snr(jax.random.key(0), 1.0, 7), exact, rtol=3e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: channel.sample_snr(jax.random.key(0), [-3.0]), "mean_snr must be finite"),
        (lambda: channel.sample_snr(jax.random.key(0), 1.0, (-1,)), "shape must be 0 or more"),
        (lambda: channel.to_db(-1), "x must be 0 or more"),
        (lambda: channel.from_db(np.nan), "x must be a number"),
        (lambda: channel.mean_snr(1, -1), "power must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
