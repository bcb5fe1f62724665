"""Selection and the two limits beyond the paper's model, against every subset in every order."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from hstc_jax import cdi, channel
from hstc_jax.sic import Receiver
from tests.imitation import pretending_to_be
from tests.oracles import outage as oracle

RNG = np.random.default_rng(13)
# Even and widely spread powers, with mild and wild weights, under three receivers.
MEANS = np.stack([RNG.uniform(0.1, 200, (40, 8)), 10 ** RNG.uniform(0, 4, (40, 8))])
WEIGHTS = np.stack([RNG.uniform(0.5, 2, (40, 8)), 10 ** RNG.uniform(-1, 1, (40, 8))])
RESIDUALS = np.array([0, 0.01, 0.1])
LINK = channel.Nakagami(1), 3.0


def second_hop(total_rate):
    return np.exp(-np.expm1(total_rate * np.log(2)) / 3)


def test_select_averages_within_1_percent_of_enumeration_and_exhaustive_is_it():
    cases = itertools.product(RESIDUALS, MEANS, WEIGHTS)
    exact = np.array(
        [
            [
                oracle.least_over_orders(a, 0.05 * b, 4, flaw, flaw / 10)
                for a, b in zip(*rows, strict=True)
            ]
            for flaw, *rows in cases
        ]
    ).reshape(3, 2, 2, -1)
    flaws = RESIDUALS[:, None, None, None]
    model = {"rate_weights": WEIGHTS, "receiver": Receiver(flaws, flaws / 10)}
    excess = cdi.select(MEANS[:, None], 0.05, 4, **model).outage / exact - 1
    assert excess.min() > -1e-5
    assert excess.mean(-1).max() < 0.01
    best = cdi.exhaustive(MEANS[:, None, :8], 0.05, 4, **model | {"rate_weights": WEIGHTS[:, :8]})
    np.testing.assert_allclose(best.outage, exact[..., :8], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("selector", "device"), [(cdi.select, "gpu"), (cdi.exhaustive, "cpu")])
def test_a_link_a_mask_and_a_traced_count(selector, device):
    means, weights = MEANS[0, :10, :6], WEIGHTS[0, :10, :6]
    present, counts = np.arange(6) != 2, np.int32([1, 2, 3, 4, 1, 2, 3, 4, 0, 5])
    model = {"rate_weights": weights * present, "fading": LINK[0], "relay_power": LINK[1]}
    with pretending_to_be(device):
        found = jax.jit(lambda k: selector(means, 0.1, k, size=4, mask=present, **model))(counts)
    for row, count in enumerate(counts[:8]):
        given = means[row, present], 0.1 * weights[row, present], count
        exact = oracle.least_over_orders(*given, second_hop=second_hop)
        assert found.outage[row] == pytest.approx(
            exact, rel=1e-4 if selector is cdi.exhaustive else 0.01
        )
        assert (found.order[row] >= 0).tolist() == [place < count for place in range(4)]
    assert (np.isnan(found.outage[8:]).all(), found.order[8:].max()) == (True, -1)


@pytest.mark.slow
def test_nakagami_users_are_chosen_by_their_own_outage():
    means, shapes = np.array([90, 70, 20, 8, 3.0]), np.array([1, 3, 1, 2, 3])
    orders = [list(x) for x in itertools.permutations(range(5), 3)]
    best = min(orders, key=lambda x: oracle.nakagami(means[x], [0.1] * 3, shapes[x])[0])
    assert cdi.select(means, 0.1, 3, user_fading=channel.Nakagami(shapes)).order.tolist() == best
    assert best != cdi.select(means, 0.1, 3).order.tolist()


@pytest.mark.slow
def test_the_limits_against_enumeration():
    means, weights = MEANS[0, :6, :5], WEIGHTS[0, :6, :5]
    model = {"rate_weights": weights, "receiver": Receiver(0.02, 0, np.eye(6)[5])}
    most = cdi.max_scheduled(means, 0.1, 0.15, *LINK, **model)
    highest = cdi.max_rate(means, 3, 0.15, *LINK, **model)
    for row in range(5):

        def excess(rate, count, row=row):
            given = means[row], rate * weights[row], count, 0.02
            return oracle.least_over_orders(*given, second_hop=second_hop) - 0.15

        assert most.num_scheduled[row] == sum(excess(0.1, count) <= 0 for count in range(1, 6))
        assert highest.rate[row] == pytest.approx(optimize.brentq(excess, 0.01, 1, 3), rel=1e-3)
    assert (most.num_scheduled[5], highest.rate[5]) == (0, 0)  # this receiver hears nothing


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_the_highest_rates_slope_in_the_receiver_under_vmap():
    def highest(residual):
        return cdi.max_rate([200, 50, 10], 2, 0.1, receiver=Receiver(residual)).rate

    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(highest)))(
        0.05 + np.array([-1e-5, 0, 1e-5])
    )
    assert slopes[1] == pytest.approx(float(rates[2] - rates[0]) / 2e-5, rel=1e-6)
    assert slopes[1] < 0


def test_what_stays_with_the_papers_model_says_so():
    with pytest.raises(ValueError, match="exact is for the paper's model"):
        cdi.max_rate([9, 5], 1, 0.1, exact=True, receiver=Receiver(0.1))
    with pytest.raises(ValueError, match=r"C\(20, 6\) subsets in 6! orders"):
        cdi.exhaustive(np.arange(1, 21), 0.1, 6, receiver=Receiver(0.1))
