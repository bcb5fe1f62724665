"""In every estimator a batch shares its draws, and relays do not."""

import jax
import numpy as np
import pytest

from hstc_jax import cdi, channel, mimo
from hstc_jax.system import Relay, System, Users

KEY, MEANS, TRIALS = jax.random.key(0), np.float32([200, 30]), 500


def conditional(**model):
    return lambda rate: cdi.estimate_outage(KEY, MEANS, rate, trials=TRIALS, **model)


def general(rate):
    net = System(Users(MEANS, rate), Relay(decoding="strongest_first"))
    return net.estimate_outage(KEY, trials=TRIALS)


@pytest.mark.parametrize(
    "estimate",
    [
        pytest.param(conditional(), id="plain"),
        pytest.param(lambda x: mimo.estimate_outage(KEY, MEANS, x, 2, trials=TRIALS), id="mmse"),
        pytest.param(
            conditional(user_fading=channel.Rician(20)), id="tilted", marks=pytest.mark.slow
        ),
        pytest.param(conditional(num_blocks=2), id="codewords", marks=pytest.mark.slow),
        pytest.param(conditional(num_blocks=3), id="pools", marks=pytest.mark.slow),
        pytest.param(general, id="general", marks=pytest.mark.slow),
    ],
)
def test_an_estimate_does_not_depend_on_its_place_in_the_batch(estimate):
    rates = np.float32([0.5, 1, 0.5])
    found, moved = estimate(rates), estimate(np.roll(rates, 1))
    assert (found.stderr > 1e-3 * found.estimate).all()
    np.testing.assert_allclose(found.estimate[0], found.estimate[2], rtol=1e-5)
    np.testing.assert_allclose(np.roll(found.estimate, 1), moved.estimate, rtol=1e-5)


def test_a_curve_rises_in_steps_far_smaller_than_its_error():
    found = conditional()(np.linspace(1, 1.002, 21, dtype=np.float32))
    steps = np.diff(found.estimate)
    assert 0 < steps.min() <= steps.max() < 0.1 * found.stderr.min()


@pytest.mark.slow
def test_the_product_over_relays_is_unbiased():
    """On the same draws, two trials' spread would add about a third to the square."""
    net, keys = System(Users(MEANS, 1.0, fading=channel.Rician(0)), num_relays=2), 20_000
    found = jax.vmap(lambda key: net.estimate_outage(key, trials=2))(jax.random.split(KEY, keys))
    assert found.estimate.mean() == pytest.approx(float(cdi.outage(MEANS, 1.0)) ** 2, rel=0.03)
