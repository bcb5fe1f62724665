"""Gradients of estimated outages. `make test-gradients` tries many more systems and seeds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from hstc_jax import cdi, channel, learn, mimo, sic
from hstc_jax._solvers.estimate.paths import estimate
from hstc_jax._solvers.outage.paths import Solver
from hstc_jax.system import AmplifyForward, Relay, System, Users
from tests.system import gradients
from tests.system.assumptions import MIXES, Uniform, build, for_users, rate_for, settings_of

KEY = jax.random.key(0)


class OnlyASampler(NamedTuple):
    scale: float

    @property
    def mean(self):
        return self.scale

    def sample(self, key, shape):
        return self.scale * jax.random.exponential(key, shape)


def _traced_gradient(function, argument):
    return jax.eval_shape(
        jax.grad(lambda x: function(x).estimate_outage(KEY, trials=99).estimate), argument
    )


def test_a_field_with_no_estimator_is_refused_by_name():
    net = System(Users([9.0, 3.0], 0.5, fading=OnlyASampler(1.0)))
    with pytest.raises(TypeError, match=r"no derivative in users\.fading, as it has no cdf"):
        _traced_gradient(lambda x: net.replace(fading=OnlyASampler(x)), 1.0)
    beams = System(Users([9.0, 3.0], 0.5, fading=Uniform(3.0), correlation=0.9, antennas=2))
    with pytest.raises(TypeError, match=r"no derivative in users\.correlation"):
        _traced_gradient(lambda x: beams.replace(correlation=x), 0.9)
    with pytest.raises(ValueError, match="trials"):
        net.estimate_gradient(KEY, trials=31)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_other_fields_of_such_a_system_have_slopes_with_standard_errors():
    means = np.float32([20, 5])
    found = System(Users(means, 0.3, fading=OnlyASampler(1.0))).estimate_gradient(
        KEY, trials=400_000
    )
    exact = jax.grad(cdi.first_hop_outage, (0, 1))(means, 0.3)
    for name, value, slope in zip(("mean_snr", "rate"), (means, 0.3), exact, strict=True):
        ours, stderr = (getattr(x.users, name) for x in (found.estimate, found.stderr))
        assert np.all(abs(ours - slope) < 4 * stderr)
        assert np.all(value * stderr < 0.05 * abs(value * slope).max())
    assert np.isnan(jax.tree.leaves(found.estimate.users.fading)).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_sampled_slopes_in_every_field_are_those_of_the_exact_outage():
    """At outages near 0.1 and 1e-6."""

    @jax.jit
    def sampled(net):
        way = Solver("simulation", 0, False)
        return jax.grad(lambda x: estimate(x._paths(), None, KEY, (way,), 400_000).estimate)(net)

    exact = jax.jit(jax.value_and_grad(System.outage))
    for rate, about in ((0.4, 0.1), (5e-6, 1e-6)):
        relay = Relay(receiver=sic.Receiver(0.03, 0.01, 0.005))
        net = System(Users([60.0, 15.0], rate), relay, AmplifyForward(channel.AVERAGE, 100.0))
        outage, slopes = exact(net)
        assert 0.3 < outage / about < 3
        ours, theirs = (ravel_pytree(x)[0] * ravel_pytree(net)[0] for x in (sampled(net), slopes))
        assert_allclose(ours, theirs, rtol=0.05, atol=0.02 * outage)


@pytest.mark.slow
@pytest.mark.optimised
def test_slopes_against_differences_of_the_oracle():
    settings = for_users(settings_of("rician+antennas+receiver+strongest_first"), 3)
    rate = rate_for(settings, gradients.MEANS, gradients.ORDER, outage=0.1)
    fields, net = [0, 2, "rate", "fading", "residual"], build(settings, gradients.MEANS, rate)
    found = net.estimate_gradient(KEY, trials=400_000)
    ours, stderr = (
        gradients.in_logs(net, x, settings, fields) for x in (found.estimate, found.stderr)
    )
    theirs, their_stderr = gradients.by_differences(settings, rate, fields, 100_000)
    doubt = np.hypot(stderr, their_stderr)
    assert np.all(abs(ours - theirs) < 4 * doubt)
    assert np.all(abs(theirs) > 4 * doubt)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_estimator_for_blocks_has_the_slopes_of_a_quadrature():
    def estimated(mean, rate):
        return cdi.estimate_outage(KEY, mean[None], rate, trials=200_000, num_blocks=3).estimate

    def exact(mean, rate):
        return cdi.second_hop_outage(channel.Nakagami(1.0), mean, rate, 1, num_blocks=3)

    slopes = [jax.jit(jax.value_and_grad(x, (0, 1))) for x in (estimated, exact)]
    for mean, about in ((3.0, 0.1), (200.0, 1e-6)):
        ours, theirs = (jax.tree.leaves(x(jnp.float32(mean), 1.0)) for x in slopes)
        assert 0.2 < theirs[0] / about < 5
        assert_allclose(ours, theirs, rtol=0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_estimator_for_antennas_has_the_slopes_of_its_differences_and_of_its_asymptote():
    def outage(logs, trials):
        means, rate, correlation = jnp.split(jnp.exp(logs), [3, 4])
        found = mimo.estimate_outage(
            KEY, means, rate[0], 2, trials=trials, correlation=correlation[0]
        )
        return found.estimate

    def asymptote(logs):
        """γ²/2 times the mean determinant of each user's interference, over its mean squared."""
        a, b, c, rate, _ = jnp.exp(logs)
        each = (1 + 2 * b + 2 * c + 2 * b * c) / a**2 + (1 + 2 * c) / b**2 + 1 / c**2
        return (2**rate - 1) ** 2 / 2 * each

    slopes = jax.jit(jax.grad(lambda logs: outage(logs, 400_000)))
    logs, steps = jnp.log(jnp.array([30, 12, 5, 1.2, 0.6])), 0.05 * np.eye(5, dtype=np.float32)
    differences = [(outage(logs + x, 10**6) - outage(logs - x, 10**6)) / 0.1 for x in steps]
    assert np.linalg.norm(slopes(logs) - np.array(differences)) < 0.03 * np.linalg.norm(differences)
    logs = jnp.log(jnp.array([150, 40, 12, 0.0077, 1e-4]))
    assert_allclose(slopes(logs), jax.grad(asymptote)(logs), atol=0.04 * asymptote(logs))


@pytest.mark.slow
@pytest.mark.parametrize("name", [MIXES[5], "own_law+own_order+antennas"])
def test_under_strict_promotion_and_x64_a_float32_system_has_float32_slopes(name):
    net = build(for_users(settings_of(name), 3), gradients.MEANS, 0.3)
    net = jax.tree.map(np.float32, net)

    def results(net):
        env = learn.Env(net)
        obs, state = env.reset(KEY)
        earned = env.step_slot(KEY, state, learn.best_subset(KEY, env, obs, trials=64))[2]
        slopes = jax.grad(lambda x: x.estimate_outage(KEY, trials=99_999).estimate)(net)
        return slopes, earned, obs.rates, obs.overlap, obs.spare

    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        found = jax.tree.leaves(jax.eval_shape(results, net))
    assert {x.dtype.name for x in found} == {"float32"}
