"""A codeword over several fading blocks, against SciPy's quadrature and a NumPy simulation."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import integrate, stats

from hstc_jax import cdi, channel, sic
from tests.calls import KEY, OwnLaw

ONE_USER = 0.0218644946039  # with a mean of 10 and a rate of 1, over two blocks


class Even:
    mean = 1.0

    def sample(self, key, shape):
        return 2 * jax.random.uniform(key, shape)

    def cdf(self, x):
        return (x / 2).clip(0, 1)


def by_quadrature(m, power, rate, blocks):
    """The chance that Σ ln(1 + SNR) is below B·R·ln 2, one block inside another."""
    law = stats.gamma(m, scale=power / m)
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def below(bound, left):
        if left == 1:
            return law.cdf(np.expm1(bound))
        # A cube makes the density smooth at 0.
        root, nats = (nodes + 1) / 2, bound[..., None]
        snr, inner = np.expm1(nats * root**3), below(nats * (1 - root**3), left - 1)
        return (law.pdf(snr) * (1 + snr) * inner * nats * 1.5 * root**2) @ weights

    return below(np.array(blocks * rate * np.log(2)), blocks)


@pytest.mark.usefixtures("float64")
def test_one_link_over_two_blocks():
    exact = integrate.quad(lambda x: np.exp(-x / 10) / 10 * -np.expm1((1 - 4 / (1 + x)) / 10), 0, 3)
    found = cdi.second_hop_outage(OwnLaw(1.0), 10, 1, 1, num_blocks=2)
    assert [found, exact[0]] == pytest.approx([ONE_USER] * 2, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [3, 4])
def test_nakagami_links_and_rare_outages(blocks):
    cases = np.array([(1, 10, 1), (0.7, 3, 0.5), (2.5, 300, 2), (2, 1e4, 12)])
    m, power, rate = cases.T
    found = cdi.second_hop_outage(channel.Nakagami(m), power, rate / 2, 2, num_blocks=blocks)
    np.testing.assert_allclose(found, [by_quadrature(*x, blocks) for x in cases], rtol=1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.slow
def test_slopes_and_curvatures_against_finite_differences():
    def outage(mean, power, rate):
        return cdi.second_hop_outage(OwnLaw(mean), power, rate, 2, num_blocks=3)

    check_grads(jax.jit(outage), (0.8, 30.0, 0.9), order=2, modes=["rev"], atol=1e-9, rtol=1e-5)


def test_the_ends_of_the_range():
    found = cdi.second_hop_outage(OwnLaw(1.0), [np.inf, 9, 9], [1, 1, 200], [1, 0, 1], num_blocks=3)
    np.testing.assert_allclose(found, [0, 0, 1], atol=1e-6)


@pytest.mark.slow
def test_both_hops_by_the_estimator_and_by_simulation():
    means, targets, trials = np.array([200.0, 50, 10]), np.array([1.5, 1, 0.5]), 100_000
    rng = np.random.default_rng(0)
    snr = rng.uniform(0, 2, (3, trials, 3)) * means
    later = snr[..., ::-1].cumsum(-1)[..., ::-1] - snr
    first = (np.log2(1 + snr / (1 + later)).mean(0) < targets).any(-1)
    second = np.log2(1 + rng.exponential(30, (3, trials))).mean(0) < targets.sum()

    given = KEY, means, 1, OwnLaw(1.0), 30
    model = {"rate_weights": targets, "user_fading": Even(), "num_blocks": 3}
    simulated = cdi.simulate(*given, trials=trials, **model)
    for found, events in [
        (simulated.first_hop_outage, first),
        (simulated.second_hop_outage, second),
        (simulated.outage, first | second),
        (cdi.estimate_outage(*given, trials=trials, **model), first | second),
    ]:
        assert found.estimate == pytest.approx(events.mean(), abs=6 * events.std() / trials**0.5)


@pytest.mark.slow
def test_the_estimator_reaches_rare_outages():
    found = cdi.estimate_outage(KEY, [[10.0], [1e5]], 1, trials=20_000, num_blocks=2)
    exact = np.array([ONE_USER, by_quadrature(1, 1e5, 1, 2)])
    assert exact[1] < 1e-9
    assert (np.abs(found.estimate - exact) < 4 * found.stderr).all()
    assert (found.stderr < 0.01 * exact).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_blocks": 0}, "num_blocks must be"),
        ({"num_blocks": 2.5}, "num_blocks must be"),
        ({"num_blocks": 65}, "64 at most"),
        ({"num_blocks": 2, "receiver": sic.Receiver(0.1)}, "cdi.simulate takes both"),
    ],
)
def test_bad_blocks_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cdi.estimate_outage(KEY, [10.0], 1, trials=9, **options)


@pytest.mark.slow
def test_a_quadrature_that_has_not_converged_is_refused():
    with pytest.raises(ValueError, match="64 blocks are too many"):
        cdi.second_hop_outage(channel.Nakagami(0.5), 1, 0.5, 1, num_blocks=64)
