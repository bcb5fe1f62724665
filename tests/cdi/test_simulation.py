import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from hstc_jax import cdi, channel
from hstc_jax._core.intervals import binomial_interval
from hstc_jax.sic import Receiver
from tests.oracles import outage as oracle

TRIALS = 300_001


@pytest.mark.slow
def test_simulation_agrees_with_every_closed_form():
    mean_snr = np.float32([[200, 50, 10, 3], [8, 8, 8, 8], [5, 40, 2, 9], [1e9, 1e7, 1e5, 1e3]])
    mask = np.array([[1, 1, 1, 1], [1, 1, 1, 1], [1, 0, 1, 0], [1, 1, 1, 1]], bool)
    rate, power = np.float32([0.1, 0.05, 0.4, 5]), np.float32([100, 1, 2, 1e7])
    presets = (channel.HEAVY, channel.AVERAGE, channel.LIGHT, channel.LIGHT)
    fading = jax.tree.map(lambda *values: np.float32(values), *presets)
    arguments = (mean_snr, rate, fading, power)
    simulated = cdi.simulate(jax.random.key(0), *arguments, trials=TRIALS, mask=mask)
    exact = {
        "outage": cdi.outage(*arguments, mask=mask),
        "first_hop_outage": cdi.first_hop_outage(mean_snr, rate, mask=mask),
        "second_hop_outage": cdi.second_hop_outage(fading, power, rate, mask.sum(-1)),
        "user_outage": cdi.user_outage(*arguments, mask=mask),
    }
    for name, chance in exact.items():
        found = getattr(simulated, name)
        assert np.all(
            np.abs(found.estimate - chance) <= 4 * np.sqrt(chance * (1 - chance) / TRIALS)
        )
        assert np.all((found.low <= found.estimate) & (found.estimate <= found.high))


def test_no_observed_outage_still_has_an_upper_limit():
    found = cdi.simulate(jax.random.key(0), [1e9], 0.01, trials=1000).outage
    assert found.events == found.low == 0
    assert found.high == pytest.approx(3.84 / 1003.84, rel=1e-3)


@pytest.mark.parametrize("trials", [50, 1000])
def test_intervals_cover_at_every_chance(trials):
    events = np.arange(trials + 1)
    low, high = binomial_interval(events / trials, trials)
    chance = np.geomspace(1e-5, 0.999, 2000)[:, None]
    coverage = (stats.binom.pmf(events, trials, chance) * ((low <= chance) & (chance <= high))).sum(
        1
    )
    assert coverage.min() > 0.92
    assert 0.94 < coverage[chance[:, 0] > 5 / trials].mean() < 0.96


def assert_covers(found, exact, trials):
    """Within four standard errors."""
    error = np.abs(found.estimate - np.asarray(exact))
    assert (error <= 4 * np.sqrt(np.asarray(exact) * (1 - np.asarray(exact)) / trials)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        {"receiver": Receiver([0, 0.05, 1, 0], [0, 0.01, 0, 0.2], [0, 0, 0, 0.01])},
        {"user_fading": channel.Nakagami([[2, 2, 1, 3], [4, 4, 4, 4]], 5.0)},
    ],
)
def test_the_recursions_agree_with_the_closed_forms_beyond_the_paper(model):
    given = [200, 50, np.nan, 10], 0.25, channel.Rician(3).combined(2), 3.0
    model = model | {"rate_weights": [3, 1, 0, 0.5], "mask": [True, True, False, True]}
    found = cdi.simulate(jax.random.key(0), *given, trials=200_000, **model)
    assert_covers(found.user_outage, cdi.user_outage(*given, **model), 200_000)
    assert_covers(found.first_hop_outage, cdi.first_hop_outage(*given[:2], **model), 200_000)
    second = cdi.second_hop_outage(*given[2:], 0.25, 3, rate_weights=[3, 1, 0.5])
    assert_covers(found.second_hop_outage, second, 200_000)


@pytest.mark.slow
def test_strongest_first_against_the_sum_over_orders():
    """From a rate of 1 up, no two orders can both succeed."""
    means = np.array([200, 50, 10])
    found = cdi.simulate(
        jax.random.key(0), means, [1, 0.1], trials=200_000, decoding="strongest_first"
    )
    exact = 1 - np.exp(-oracle.cost(list(itertools.permutations(means)), 1)).sum()
    assert exact == pytest.approx(0.219547157991, rel=1e-11)
    assert found.outage.estimate.tolist() == [
        pytest.approx(exact, abs=0.004),
        pytest.approx(0.0089, abs=0.001),
    ]

    snr = np.random.default_rng(0).exponential(means, (200_000, 3))
    weaker = snr[:, None] < snr[:, :, None]
    missed = snr < 1 + (weaker * snr[:, None]).sum(-1)
    lost = (missed[:, None] & ~weaker).any(-1)
    np.testing.assert_allclose(found.user_outage.estimate[0], lost.mean(0), atol=0.005)


def test_orthogonal_access_is_each_user_alone_for_its_share_of_the_time():
    model = {"rate_weights": [2, 7, 1, 0.5], "mask": [True, False, True, True], "trials": 50_000}
    given = jax.random.key(0), [200, 9, 50, 10], 0.5
    found = cdi.simulate(*given, receiver=Receiver(1, 0.02, 0.01), decoding="orthogonal", **model)
    pairs = [(200, 3), (50, 1.5), (10, 0.75)]
    alone = [oracle.with_receiver([mean], [rate], 0, 0.02, 0.01) for mean, rate in pairs]
    assert_covers(found.user_outage, np.insert(alone, 1, 0), 50_000)
    assert_covers(found.outage, 1 - np.prod(np.subtract(1, alone)), 50_000)
    with pytest.raises(ValueError, match="unknown decoding 'tdma'; choose from in_order"):
        cdi.simulate(*given, trials=9, decoding="tdma")
