"""The sampler's tails, down to 1e-9, against SciPy.

Counting cannot see so far. So the sampler is given uniforms that crowd where a tail comes from,
by histograms that earlier rounds fit, and each draw is weighted by how much they crowd there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from hstc_jax import channel
from hstc_jax._fading.gamma import log_quantile_over_mean
from hstc_jax._model.gains import Source
from hstc_jax._model.sampling import sources_of
from hstc_jax.system import System, Users

DRAWS, ROUNDS = 2**17, 3
_SIDE = np.geomspace(1e-13, 0.5, 60)
EDGES = np.r_[-_SIDE[::-1], 0, _SIDE]
WIDE = (np.diff(EDGES) + 1 / (len(EDGES) - 1)) / 2


class Shadowed(NamedTuple):
    """A gamma whose shape has a negative binomial part."""

    b0: float
    m: float
    omega: float
    branches: int = 1

    def _mixed(self, tail, x):
        more, scatter = np.arange(2000), 2 * self.b0 * self.m
        shares = stats.nbinom.pmf(more, self.m * self.branches, scatter / (scatter + self.omega))
        return shares @ tail(x, self.branches + more, scale=2 * self.b0)

    def cdf(self, x):
        return self._mixed(stats.gamma.cdf, x)

    def sf(self, x):
        return self._mixed(stats.gamma.sf, x)


LAWS = {
    "Rayleigh": (None, stats.expon()),
    "Nakagami 0.5": (channel.Nakagami(0.5), stats.gamma(0.5, scale=2)),
    "Nakagami 7.3": (channel.Nakagami(7.3), stats.gamma(7.3, scale=1 / 7.3)),
    "Rician 3": (channel.Rician(3.0), stats.ncx2(2, 6, scale=1 / 8)),
    "Rician 30": (channel.Rician(30.0), stats.ncx2(2, 60, scale=1 / 62)),
    "two Rician": (channel.Rician(1.0).combined(2), stats.ncx2(4, 4, scale=1 / 4)),
    "heavy": (channel.HEAVY, Shadowed(0.063, 0.739, 8.97e-4)),
    "average": (channel.AVERAGE, Shadowed(0.126, 10.1, 0.835)),
    "two light": (channel.LIGHT.combined(2), Shadowed(0.158, 19.4, 1.29, 2)),
}


def weighted_gains(law, rng, shares, *, deep):
    """Also each uniform's bin. In a deep fade, the first lies near where the scatter cancels."""
    bins = np.array([rng.choice(len(row), DRAWS, p=row) for row in shares])
    numbers = rng.uniform(EDGES[bins], EDGES[bins + 1])
    weights = (np.diff(EDGES)[bins] / np.take_along_axis(shares, bins, 1)).prod(0)
    if deep and law is not None and (gain := law._gain()).omega is not None:
        gain = jax.tree.map(lambda x: jnp.float32([x]), gain)
        direct = np.float64(jax.jit(type(gain).direct)(gain, np.float32(numbers))[0])
        numbers[0] = (numbers[0] - np.expm1(-(direct**2) / np.float64(2 * gain.b0)) + 0.5) % 1 - 0.5
    gains = jax.jit(Source.at)(Source(law, (1,), link=True), np.float32(numbers[:, None])).gain
    return np.asarray(gains[0]), weights, bins


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("deep", [True, False], ids=["deep fades", "strong gains"])
@pytest.mark.parametrize("name", LAWS)
def test_every_law_has_scipys_tails(name, deep):
    (law, truth), rng = LAWS[name], np.random.default_rng(0)
    tail = truth.cdf if deep else truth.sf
    shares = np.tile(WIDE, (Source(law).shape[0], 1))
    for chance in (1e-3, 1e-6, 1e-9):
        edge = np.exp(optimize.brentq(lambda x: tail(np.exp(x)) - chance, -60, 5))  # noqa: B023
        for _ in range(ROUNDS):
            gains, weights, bins = weighted_gains(law, rng, shares, deep=deep)
            terms = weights * ((gains < edge) == deep)
            found = np.array([np.bincount(x, terms, len(WIDE)) for x in bins]) / terms.sum()
            shares = 0.75 * found + 0.25 * WIDE
        error = terms.std() / DRAWS**0.5
        assert abs(terms.mean() - chance) < 4 * error < 0.2 * chance


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-11)])
def test_gamma_quantiles_of_any_shape(dtype, tolerance):
    shapes = np.geomspace(1, 1e4, 40, dtype=dtype)[:, None]
    tails = np.geomspace(2.0**-33, 0.5, 60, dtype=dtype)[None]
    for sign, inverse in ((1, special.gammaincinv), (-1, special.gammainccinv)):
        found = shapes * np.exp(jax.jit(log_quantile_over_mean)(shapes, sign * tails))
        np.testing.assert_allclose(found, inverse(*map(np.float64, (shapes, tails))), tolerance)


class Weibull(NamedTuple):
    power: float

    def cdf(self, x):
        return -jnp.expm1(-(x**self.power))


def test_a_users_own_law_joins_through_its_cdf():
    chances = np.geomspace(1e-9, 0.49, 30, dtype=np.float32)

    def gains(power):
        source = sources_of(System(Users([1.0], 1.0, fading=Weibull(power)))._checked()).users
        return source.at(chances[None, None, None, None]).gain.ravel()

    def exact(power):
        return stats.weibull_min(power).ppf(chances) / stats.weibull_min(power).mean()

    found, slope = jax.jit(lambda x: jax.jvp(gains, (x,), (1.0,)))(1.7)
    np.testing.assert_allclose(found, exact(1.7), rtol=1e-4)
    np.testing.assert_allclose(slope, (exact(1.7001) - exact(1.6999)) / 2e-4, rtol=1e-3)
