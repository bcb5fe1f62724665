"""`estimate_outage`, and users' own laws."""

import functools
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from hstc_jax import cdi, channel
from hstc_jax.channel import Nakagami, Rician
from hstc_jax.sic import Receiver
from tests.oracles import outage as oracle

KEY = jax.random.key(0)
MEANS = np.float32([200, 50, 10])


class Shadowed(NamedTuple):
    """Rayleigh fading that is ten times weaker for a `share` of the time. It has no `mean`."""

    share: Any

    def sample(self, key, shape):
        state, fade = jax.random.split(key)
        weak = jax.random.bernoulli(state, self.share, shape)
        return jnp.where(weak, 0.3, 3) * jax.random.exponential(fade, shape)

    def cdf(self, x):
        return -self.share * jnp.expm1(-x / 0.3) - (1 - self.share) * jnp.expm1(-x / 3)


def mixed_outage(share, rate=0.1):
    """Each user's state makes it a Rayleigh user of another mean."""
    states = np.indices((2, 2, 2)).reshape(3, -1).T
    means = MEANS * np.where(states, 0.3, 3) / (3 - 2.7 * share)
    chances = np.where(states, share, 1 - share).prod(1)
    return chances @ -np.expm1(-oracle.cost(means, rate))


@pytest.mark.slow
@pytest.mark.optimised
def test_an_outage_of_2e_11_is_within_1_percent_with_a_million_draws():
    found = cdi.estimate_outage(KEY, [2e4, 500, 30], 0.02, user_fading=Nakagami(4), trials=10**6)
    assert found.estimate == pytest.approx(1.9578114279e-11, rel=0.01, abs=0)
    assert 0 < found.stderr < 0.005 * found.estimate


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_cover_95_percent():
    keys, flaws = jax.random.split(KEY, 1000), np.float32([[0, 0.05], [0, 0.01], [0, 0.01]])
    for means, rate, model, exact in [
        (
            [2e4, 500, 30],
            0.02,
            {"user_fading": Nakagami(2)},
            oracle.nakagami([2e4, 500, 30], [0.02] * 3, [2] * 3)[0],
        ),
        (
            MEANS,
            0.1,
            {"receiver": Receiver(*flaws)},
            np.array([oracle.with_receiver(MEANS, [0.1] * 3, *x) for x in flaws.T]),
        ),
    ]:
        estimate = functools.partial(cdi.estimate_outage, trials=1000, **model)
        found = jax.device_get(jax.vmap(estimate, (0, None, None))(keys, means, rate))
        covered = ((found.low <= exact) & (exact <= found.high)).mean(0)
        np.testing.assert_allclose(covered, 0.95, atol=0.025)


def test_rayleigh_users_from_1_down_to_where_squares_underflow():
    rates, present = np.float32([0, 1e-25, 1e-9, 0.1, 0.5]), np.array([True, True, False, True])
    model = {"rate_weights": [3, 1, 0, 0.5], "receiver": Receiver(0.05, 0.01), "mask": present}
    given = [200, 50, -1, 10], rates, channel.HEAVY, 1000.0
    found = cdi.estimate_outage(KEY, *given, trials=20_001, **model)
    exact = cdi.outage(*given, **model)
    assert (np.abs(found.estimate - exact) <= 4 * found.stderr).all()
    assert found.estimate[0] == 0
    np.testing.assert_array_less([0] * 4, found.stderr[1:])
    np.testing.assert_array_less(found.stderr[1:], 0.01 * exact[1:])


@pytest.mark.slow
def test_every_slope_is_unbiased_for_rayleigh_users_even_at_a_perfect_receiver():
    def slopes(function):
        def total(means, rate, weights, receiver):
            return function(means, rate, rate_weights=weights, receiver=receiver).sum()

        receiver = Receiver(*np.float32([[0, 0.05], [0, 0.01], [0, 0.01]]))
        given = (
            np.stack([MEANS] * 2),
            np.float32([0.3] * 2),
            np.float32([[2, 1, 0.5]] * 2),
            receiver,
        )
        return jax.tree.leaves(jax.grad(total, range(4))(*given))

    found = slopes(
        lambda *x, **model: cdi.estimate_outage(KEY, *x, trials=400_000, **model).estimate
    )
    for estimated, exact in zip(found, slopes(cdi.outage), strict=True):
        np.testing.assert_allclose(estimated, exact, rtol=0.03, atol=0.01 * np.abs(exact).max())


def two_user_outage(law, rate=0.5):
    """For means of 40 and 8, by quadrature over the second user's gain."""
    g = 2**rate - 1
    first = integrate.quad(lambda x: law.pdf(x) * law.cdf(g * (1 + 8 * x) / 40), g / 8, np.inf)[0]
    return law.cdf(g / 8) + first


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Nakagami, lambda m: stats.gamma(m, scale=1 / m)),
        (Rician, lambda k: stats.ncx2(2, 2 * k, scale=0.5 / (1 + k))),
    ],
)
def test_a_laws_value_and_slopes_against_quadrature(ours, theirs):
    def estimate(shape, omega):
        law = ours(shape, omega)
        return cdi.estimate_outage(KEY, [40, 8], 0.5, user_fading=law, trials=50_000).estimate

    found, (by_shape, by_omega) = jax.value_and_grad(estimate, (0, 1))(1.7, 3.0)
    below, exact, above = (two_user_outage(theirs(x)) for x in (1.699, 1.7, 1.701))
    assert (found, by_shape) == pytest.approx((exact, (above - below) / 0.002), rel=0.02)
    assert by_omega == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_users_mixture_has_its_value_and_the_slope_in_its_share():
    def estimate(law):
        return cdi.estimate_outage(KEY, MEANS, 0.1, user_fading=law, trials=200_000).estimate

    found, slope = jax.value_and_grad(estimate)(Shadowed(0.3))
    assert found == pytest.approx(mixed_outage(0.3), rel=0.01)
    assert slope.share == pytest.approx(
        (mixed_outage(0.301) - mixed_outage(0.299)) / 0.002, rel=0.03
    )
    both = jax.vmap(estimate)(Shadowed(np.float32([0.3, 0.6])))
    np.testing.assert_allclose(both, [found, mixed_outage(0.6)], rtol=0.01)
    simulated = cdi.simulate(KEY, MEANS, 0.1, user_fading=Shadowed(0.3), trials=200_000).outage
    assert simulated.estimate == pytest.approx(mixed_outage(0.3), rel=0.02)


class Pareto(NamedTuple):
    power: Any
    terms: int = 2  # sets a shape, so it cannot be traced

    def sample(self, key, shape):
        return jnp.expm1(jax.random.exponential(key, (self.terms, *shape))[0] / self.power)

    def cdf(self, x):
        return -jnp.expm1(-self.power * jnp.log1p(x))


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_mean_of_a_heavy_tail_is_right_or_refused():
    """For one user there is nothing to draw, and the mean is 1/(power − 1)."""
    for dtype, power in ((np.float32, 3.0), (np.float64, 1.5)):
        found = cdi.estimate_outage(KEY, dtype([100]), 1, user_fading=Pareto(power), trials=2)
        assert found.estimate == pytest.approx(1 - (1 + 0.01 / (power - 1)) ** -power, rel=1e-4)
    with pytest.raises(ValueError, match="user_fading needs a mean of its own"):
        cdi.estimate_outage(KEY, np.float32([100]), 1, user_fading=Pareto(1.5), trials=2)


def test_a_chance_of_no_gain_is_no_outage_at_a_rate_of_0_and_a_cdf_past_1_is_refused():
    blocked = SimpleNamespace(cdf=lambda x: 0.25 + x)
    assert cdi.second_hop_outage(blocked, 4.0, [0, 1], 1).tolist() == [0, 0.5]
    with pytest.raises(ValueError, match="a cdf of your own not from 0 to 1"):
        cdi.second_hop_outage(blocked, 1.0, 1, 1)


class LogNormal:
    """No pytree, with a table that has nothing to do with any batch."""

    def __init__(self, sigma):
        self.table = np.float32([0, 0, 0, 0, sigma])

    def sample(self, key, shape):
        return jnp.exp(self.table[4] * jax.random.normal(key, shape))

    def cdf(self, x):
        return jax.scipy.special.ndtr(jnp.log(x) / self.table[4])


def test_a_users_law_on_the_second_hop_and_a_change_to_it_is_seen():
    law, powers = LogNormal(1), np.float32([1, 2])
    for sigma in (1, 2):
        law.table[4] = sigma
        expected = special.ndtr(np.log(3 / powers) / sigma)
        np.testing.assert_allclose(cdi.second_hop_outage(law, powers, 1, 2), expected, rtol=1e-5)


class Tabulated(NamedTuple):
    gains: Any

    def cdf(self, x):
        return jnp.interp(x, self.gains, jnp.linspace(0, 1, len(self.gains)))


@pytest.mark.slow
def test_an_absent_user_leaves_the_slopes_of_a_law_with_none_at_0():
    def estimate(rate):
        model = {"user_fading": LogNormal(1), "mask": [True, False], "trials": 2}
        return cdi.estimate_outage(KEY, [9, 1], rate, **model).estimate

    gain = np.exp(0.5) / 9  # at a rate of 1, where it rises by 2·ln 2 times itself
    slope = stats.lognorm.pdf(gain, 1) * gain * 2 * np.log(2)
    assert jax.grad(estimate)(1.0) == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_a_users_law_in_the_simulator_and_the_limits():
    simulated = cdi.simulate(KEY, MEANS, 0.5, LogNormal(1), [1, 2], trials=50_000)
    expected = special.ndtr(np.log((2**1.5 - 1) / np.array([1, 2])))
    np.testing.assert_allclose(simulated.second_hop_outage.estimate, expected, atol=0.01)
    # The gain is uniform up to 4, and the first hop all but perfect.
    law = Tabulated(np.float32([0, 1, 2, 3, 4]))
    limit = cdi.max_rate([1e9, 1e8], 1, [0.25, 0.75], law, 1.0, rate_weights=[2, 1])
    np.testing.assert_allclose(limit.rate, [1, 2], rtol=1e-5)
    assert limit.order.tolist() == [[1], [1]]
    most = cdi.max_scheduled([1e3, 1e12, 1e7], 1.0, [0.1, 0.3, 0.8], law, 1.0, exact=True)
    assert most.order.tolist() == [[-1, -1, -1], [1, -1, -1], [1, 2, -1]]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.gamma(2), "the cdf of user_fading must be JAX code"),
        (SimpleNamespace(sample=jax.random.exponential), "or have a cdf method"),
        (SimpleNamespace(sample=jax.random.exponential, cdf=stats.expon.cdf), "must be JAX code"),
        (SimpleNamespace(sample=jax.random.exponential, cdf=jnp.sum), r"gave the shape \(\)"),
    ],
)
def test_a_law_that_will_not_do_is_named(law, message):
    with pytest.raises(ValueError, match=message):
        cdi.estimate_outage(KEY, MEANS, 0.1, user_fading=law, trials=9)


def test_a_traced_value_hidden_in_a_law_and_a_bad_draw_are_refused():
    with pytest.raises(ValueError, match="holds traced values, so make it a pytree"):
        jax.grad(lambda s: cdi.outage(MEANS, 0.1, SimpleNamespace(cdf=lambda x: x * s), 9.0))(0.1)
    with pytest.raises(ValueError, match="negative or not finite"):
        cdi.simulate(KEY, MEANS, 0.1, SimpleNamespace(sample=jax.random.normal), 9.0, trials=99)


@pytest.mark.slow
def test_a_second_derivative_is_refused_and_forward_mode_is_not():
    def estimate(rate):
        return cdi.estimate_outage(KEY, MEANS, rate, trials=9).estimate

    assert jax.jacfwd(estimate)(0.1) == pytest.approx(float(jax.grad(estimate)(0.1)), rel=1e-5)
    with pytest.raises(TypeError, match="no second"):
        jax.jit(jax.grad(jax.grad(estimate))).lower(0.1)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jit(jax.hessian(estimate)).lower(0.1)
