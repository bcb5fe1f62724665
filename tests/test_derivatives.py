"""Every derivative, to second order, is right or refused."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

from hstc_jax import cdi, csi
from hstc_jax._fading.gamma import log_quantile_over_mean
from hstc_jax.channel import ShadowedRician
from tests import calls

STEP = 1e-5


def along_each_argument(name):
    """The results, weighted and summed, as a function of a step along each argument."""
    arguments, rng = calls.arguments_of(name, np.float64), np.random.default_rng(1)
    directions = {key: x * rng.uniform(0.5, 1, x.shape) for key, x in arguments.items()}

    def results(steps, start):
        moved = {key: start[key] + steps[i] * directions[key] for i, key in enumerate(arguments)}
        leaves = calls.floats_of(name)(moved)
        weights = (np.linspace(1, 2, leaf.size).reshape(leaf.shape) for leaf in leaves)
        return jnp.stack([(w * x).sum() for w, x in zip(weights, leaves, strict=True)])

    return results, arguments


def to_second_order(outer, inner, function):
    """One program that gives the value, and its first and second derivatives."""

    def first(*given):
        slopes, value = inner(lambda *x: (function(*x),) * 2, has_aux=True)(*given)
        return slopes, (value, slopes)

    program = jax.jit(lambda *given: jax.tree.leaves(outer(first, has_aux=True)(*given)[::-1]))
    return lambda *given: jax.device_get(program(*given))


def in_a_loop(function):
    """JAX differentiates the body of a `scan` by another route, which can lose a rule.

    With one turn it takes that route, and leaves no loop to compile.
    """
    return lambda x, *rest: jax.lax.map(lambda x: function(x, *rest), jnp.stack([x]))[0]


QUICK = ["csi.gius", "channel.fit_mean_snr"]
# With the test of draws below, these have each kind of rule that we write by hand.
TWICE_IN_REVERSE = [*QUICK, "cdi.outage", "cdi.relaxed_optimum"]
NO_TABLE = (
    *calls.WITHOUT_DERIVATIVES,
    "learn.greedy_fair",  # its numbers come from `FairEnv.evaluate`, as those of `round_robin` do
    "mimo.decoding_order",
    "learn.best_margin_db",
    "mimo.exhaustive",  # its derivatives are those of `mimo.schedule`
    "cdi.second_hop_outage over blocks",  # its own test has a smaller batch
    # Their slopes are estimates of their own, and have their own tests.
    *(name for name in calls.CALLS if "estimate_outage" in name),
    # Their derivatives are those of `csi.optimal with weights` and `outage_floor`.
    "csi.exhaustive with weights",
    "cdi.exhaustive with a receiver",
)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", calls.solvers(QUICK, without=NO_TABLE))
def test_each_argument_and_order_against_finite_differences(name):
    results, arguments = along_each_argument(name)
    zero = np.zeros(len(arguments))
    # That of `jax.hessian`. It uses the rules of both modes, and compiles in half the time.
    mixed = to_second_order(jax.jacfwd, jax.jacrev, in_a_loop(results))
    modes = [mixed]
    if name in TWICE_IN_REVERSE:
        modes += [to_second_order(jax.jacrev, jax.jacrev, in_a_loop(results))]
    if name in QUICK:
        modes += [to_second_order(jax.jacfwd, jax.jacfwd, results)]
    found = [mode(zero, arguments) for mode in modes]
    size = np.abs(found[0][0]).max()
    for index, argument in enumerate(arguments):
        step = STEP * np.eye(len(zero))[index]
        above, below = mixed(step, arguments), mixed(-step, arguments)
        for order, derivatives in itertools.product((1, 2), found):
            np.testing.assert_allclose(
                derivatives[order][..., index],
                (above[order - 1] - below[order - 1]) / (2 * STEP),
                rtol=1e-5,
                atol=1e-8 * size,
                equal_nan=False,
                err_msg=f"derivative {order} in {argument}",
            )

    # A bad traced value must not leave a derivative that looks like an answer.
    for argument, good in arguments.items():
        bad = arguments | {argument: np.full_like(good, np.nan)}
        for value, *derivatives in (mode(zero, bad) for mode in modes):
            assert np.isnan(value).any(), argument
            assert all(np.isnan(x[np.isnan(value)]).all() for x in derivatives), argument


def test_a_mixed_derivative_in_a_loop_sees_an_argument_that_the_inner_one_did_not_move():
    def weighted(weight, scale):
        def one(scale):
            return weight * csi.opportunistic(scale * jnp.array([9.0, 5]), 1).sum_rate

        return in_a_loop(one)(scale)

    mixed = jax.jit(jax.grad(jax.grad(weighted), 1))(1.0, 1.0)
    assert mixed == pytest.approx(0.9 / np.log(2), rel=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_bad_value_has_nan_derivatives_in_its_own_batch_element_alone(mode):
    snr, rate = np.float32([[9, 5, 1]] * 2), np.float32([1, -1])
    by_snr = jax.jit(mode(lambda *given: csi.opportunistic(*given).sum_rate))(snr, rate)
    np.testing.assert_allclose(by_snr[0, 0], [0.1 / np.log(2), 0, 0], rtol=1e-6)
    assert np.isnan(by_snr[1, 1]).all()


@pytest.mark.parametrize("name", calls.WITHOUT_DERIVATIVES)
@pytest.mark.slow
def test_what_has_no_derivative_refuses_one(name):
    def total(arguments):
        return sum(leaf.sum() for leaf in calls.floats_of(name)(arguments))

    with pytest.raises(TypeError, match="has no derivative"):
        jax.jit(jax.grad(total)).lower(calls.arguments_of(name))
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jit(jax.jacfwd(total)).lower(calls.arguments_of(name))


def test_a_simulation_can_be_carried_beside_a_gradient():
    def loss(rate):
        return rate**2, cdi.simulate(calls.KEY, [10.0], rate, trials=1000).outage.estimate

    slope, simulated = jax.grad(loss, has_aux=True)(1.0)
    assert (slope, simulated) == (2, pytest.approx(-np.expm1(-0.1), abs=0.03))


def mean_square(b0, m, omega):
    """Ω²·(1 + 1/m) + 8·b0·Ω + 8·b0², in expectation."""
    return (ShadowedRician(b0, m, omega).sample(calls.KEY, 100_000) ** 2).mean()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_of_draws_match_the_moments(mode):
    derivatives = to_second_order(mode, mode, in_a_loop(lambda x: mean_square(*x)))
    _, slopes, curvature = derivatives(jnp.array([0.1, 3, 1]))
    assert (slopes[1], curvature[1, 1]) == pytest.approx((-1 / 9, 2 / 27), rel=0.03)
    _, slopes, curvature = derivatives(jnp.array([0.1, 3, 0]))
    assert (slopes[2], curvature[2, 2], curvature[0, 2]) == pytest.approx((0.8, 8 / 3, 8), rel=0.03)
    # Here the line of sight's power underflows in one draw of 80.
    assert all(np.isfinite(x).all() for x in derivatives(jnp.array([0.1, 0.05, 1])))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-8)])
def test_a_gamma_quantiles_slope_against_mpmath(dtype, tolerance):
    def exact(a, x):
        with mpmath.workdps(40):
            a, x = mpmath.mpf(float(a)), mpmath.mpf(float(x))
            density = mpmath.exp((a - 1) * mpmath.log(x) - x - mpmath.loggamma(a))
            return float(
                mpmath.diff(lambda a: mpmath.gammainc(a, x, regularized=True), a) / density
            )

    shapes = np.array([1.01, 1.7, 4, 20, 1000])[:, None]
    chances = np.array([1e-7, 0.01, 0.4, 0.6, 0.99, 1 - 1e-7])
    a, chances = (x.ravel() for x in np.broadcast_arrays(shapes.astype(dtype), chances))
    uniform = (chances - (chances > 0.5)).astype(dtype)
    x = special.gammaincinv(a.astype(float), uniform.astype(float) % 1)
    slope = jax.grad(lambda a: (a * jnp.exp(log_quantile_over_mean(a, uniform))).sum())
    np.testing.assert_allclose(jax.jit(slope)(a), list(map(exact, a, x)), rtol=tolerance)
