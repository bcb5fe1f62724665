import jax
import numpy as np
import pytest
from scipy import stats

from hstc_jax import cdi, channel
from hstc_jax._core.intervals import binomial_interval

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
