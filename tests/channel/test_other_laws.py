"""Nakagami and Rician fading, and several branches combined."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hstc_jax import channel
from hstc_jax.channel import Nakagami, Rician, ShadowedRician
from tests.oracles import fading as oracle

# Each law with a scattered power of 1/8: its parameters, and the oracle's (order, κ, m) for them.
FAMILIES = {
    "Nakagami": (
        lambda m: Nakagami(m, m / 8),
        [(m,) for m in (0.5, 0.75, 1, 1.5, 2, 4, 19.5, 60, 200)],
        lambda m: (m, 0, 1),
    ),
    "Rician": (
        lambda k: Rician(k, (1 + k) / 8),
        [(k,) for k in (0, 2**-10, 0.5, 4, 30, 200)],
        lambda k: (1, k, np.inf),
    ),
    "combined Rician": (
        lambda k, antennas: Rician(k, (1 + k) / 8).combined(antennas.astype(int)),
        list(itertools.product((0, 0.5, 4, 30), (1, 2, 16))),
        lambda k, antennas: (antennas, k * antennas, np.inf),
    ),
    "combined shadowed Rician": (
        lambda m, k, antennas: ShadowedRician(1 / 16, m, k / 8).combined(antennas.astype(int)),
        list(itertools.product((0.3125, 2.5, 19.5), (0, 0.5, 30), (1, 2, 16))),
        lambda m, k, antennas: (antennas, k * antennas, m * antennas),
    ),
}


def points_of(order, kappa, m):
    mean, spread = order + kappa, np.sqrt(order + 2 * kappa + kappa**2 / m)
    below = mean * np.array([1e-24, 1e-12, 1e-4, 0.003, 0.03, 0.15, 0.35, 0.6, 0.8, 0.99, 1.01])
    return np.float32([*below, *(mean + spread * np.array([1, 4, 9, 25]))]).astype(float)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "family", [pytest.param(x, marks=[pytest.mark.slow] * (x != "Nakagami")) for x in FAMILIES]
)
def test_against_mpmath(family):
    make, settings, mixture = FAMILIES[family]
    rows = np.array([(*row, y) for row in settings for y in points_of(*mixture(*row))])
    cdf, sf, log_pdf = np.array([oracle.gamma_mixture(*mixture(*x[:-1]), x[-1]) for x in rows]).T
    assert max(cdf.min(), sf.min()) < 1e-12
    for dtype, tolerance in (("float64", 1e-10), ("float32", 1e-4)):
        *parameters, y = rows.astype(dtype).T
        law = make(*parameters)
        assert law.cdf(y / 8).dtype == dtype
        np.testing.assert_allclose(law.cdf(y / 8)[cdf > 1e-14], cdf[cdf > 1e-14], rtol=tolerance)
        np.testing.assert_allclose(law.sf(y / 8)[sf > 1e-14], sf[sf > 1e-14], rtol=tolerance)
        np.testing.assert_allclose(
            law.log_pdf(y / 8), log_pdf + np.log(8), atol=tolerance, rtol=tolerance / 100
        )
        np.testing.assert_allclose(law.mean * 8, [sum(mixture(*x[:-1])[:2]) for x in rows], 1e-6)


@pytest.mark.usefixtures("float64")
def test_reference_values_of_combined_branches():
    expected = [[1.28588027856e-6, 0.487359800588], [2.69640495573e-13, 0.0351771493579]]
    np.testing.assert_allclose(
        channel.AVERAGE.combined([[2], [4]]).cdf([0.007, 2]), expected, 1e-10
    )


def test_combining_twice_multiplies_and_nakagami_stays_nakagami():
    assert Nakagami(1.5, 2).combined(4) == Nakagami(6, 8)
    assert Rician(3).combined(2).combined(3) == Rician(3).combined(6)
    assert channel.HEAVY.combined(2).combined(3) == channel.HEAVY.combined(6)
    means = jax.vmap(lambda count: Rician(3, jnp.array([1.0, 10])).combined(count))(
        np.array([2, 3])
    )
    np.testing.assert_allclose(means.mean, [[2, 20], [3, 30]], rtol=1e-6)


def test_nakagami_at_0_and_at_the_ends():
    law, x = Nakagami(np.float32([[0.5], [1], [2]])), jnp.array([-1, 0, 1e30, jnp.inf])
    cdf, back = jax.vjp(Nakagami.cdf, law, jnp.tile(x, (3, 1)))
    by_law, by_x = back(jnp.ones((3, 4)))
    assert cdf.tolist() == [[0, 0, 1, 1]] * 3
    assert np.isfinite([*np.ravel(by_x), *np.ravel(by_law.m), by_law.omega]).all()
    np.testing.assert_allclose(by_x[1:, 1], [1, 0], atol=1e-5)
    expected = [[-np.inf, np.inf], [-np.inf, 0], [-np.inf, -np.inf]]
    np.testing.assert_allclose(law.log_pdf(x[:2]), expected, atol=1e-5)


@pytest.mark.slow
def test_draws_and_their_slopes_against_numpy_and_the_moments():
    rng, key, size = np.random.default_rng(0), jax.random.key(0), 100_000
    for law, other in [
        (Nakagami(0.6, 2.0), rng.gamma(0.6, 2 / 0.6, size)),
        (
            Rician(4.0, 2.0),
            stats.rice.rvs(np.sqrt(8), 0, np.sqrt(0.2), size, random_state=rng) ** 2,
        ),
        (Rician(4.0).combined(3), rng.noncentral_chisquare(6, 24, size) / 10),
        (
            channel.AVERAGE.combined(3),
            sum(oracle.sample(rng, 0.126, 10.1, 0.835, size) for _ in "abc"),
        ),
    ]:
        assert stats.ks_2samp(law.sample(key, size), other).pvalue > 0.01

    slope = jax.grad(lambda law: (law.sample(key, 400_000) ** 2).mean(0).sum())
    assert slope(Nakagami(2.0)).m == pytest.approx(-1 / 4, rel=0.03)  # of 1 + 1/m
    by_k = slope(Rician(jnp.array([0.0, 1]))).k  # of 1 + (1 + 2k)/(1 + k)²
    np.testing.assert_allclose(by_k, [0, -1 / 4], atol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Nakagami(0.4), r"m must be 0\.5 or more, and finite, but it is 0\.4"),
        (lambda: Nakagami(1, 0), "omega must be positive"),
        (lambda: Rician(-3), "k must be .*from_db"),
        (lambda: Rician(1).combined(0), "antennas must be 1 or more"),
        (lambda: channel.HEAVY.combined(1.5), "antennas must be a whole number"),
        (lambda: Nakagami([1, 2]).combined([1, 2, 3]), "do not broadcast"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_bad_traced_parameter_is_nan_in_its_own_place():
    found = jax.jit(lambda m, count: Nakagami(m).combined(count).mean)(
        np.float32([1, 0.3, 1]), np.int32([2, 2, 0])
    )
    np.testing.assert_array_equal(found, [2, np.nan, np.nan])


def test_a_thousand_steady_branches_in_float32():
    truth = stats.ncx2.cdf(1021 * 2 * 1001, 2 * 1024, 2 * 1000 * 1024)
    assert truth == pytest.approx(0.017905, rel=1e-4)
    assert channel.Rician(1000.0).combined(1024).cdf(1021.0) == pytest.approx(truth, rel=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("family", ["Nakagami", "Rician"])
def test_any_law_is_accurate_or_refused(family):
    """Shapes over nine decades, far out in both tails."""
    rng, count = np.random.default_rng(0), 4000
    shape, omega = (np.float32(10 ** rng.uniform(*x, count)) for x in ((-0.3, 6), (-3, 3)))
    branches = np.round(10 ** rng.uniform(0, 3, count)).astype(np.int32)
    s, mean = shape.astype(float), omega.astype(float)
    theirs = stats.gamma(s * branches, scale=mean / s)
    if family == "Rician":
        theirs = stats.ncx2(2 * branches, 2 * s * branches, scale=mean / (2 + 2 * s))
    x = np.float32(theirs.mean() * np.exp(theirs.std() / theirs.mean() * rng.uniform(-4, 4, count)))

    @jax.jit
    def ours(shape, omega, x):
        law = getattr(channel, family)(shape, omega).combined(branches)
        return law.cdf(x), law.sf(x), jnp.exp(law.log_pdf(x))

    truths = theirs.cdf(x), theirs.sf(x), theirs.pdf(x)
    for found, truth in zip(ours(shape, omega, x), truths, strict=True):
        given = ~np.isnan(found) & (truth > 1e-30)
        assert given[(s * branches < 1e4) & (truth > 1e-30)].all()
        np.testing.assert_allclose(found[given], truth[given], rtol=1e-3)
