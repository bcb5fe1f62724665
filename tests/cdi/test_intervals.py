"""An estimate's interval covers the truth, or the estimate says that it is undersampled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hstc_jax import cdi, channel, mimo
from hstc_jax._core.trials import mean_of
from hstc_jax.channel import Nakagami, Rician
from hstc_jax.sic import Receiver
from tests.calls import KEY
from tests.cdi import coverage
from tests.oracles import outage as exact
from tests.oracles import steady_users as oracle


def assert_near(found, truth, precision):
    assert not found.undersampled.any()
    np.testing.assert_array_less(abs(found.estimate - truth), 4 * found.stderr)
    np.testing.assert_array_less(found.stderr, precision * np.asarray(truth))


def test_a_steady_user_beside_a_rare_strong_interferer():
    truth = oracle.outage(oracle.rician(200, 5.7e5), oracle.rician(10, 1e5), 1)
    assert truth == pytest.approx(8.398e-9, rel=1e-4)
    law = Rician([200.0, 10.0])
    found = cdi.estimate_outage(KEY, [5.7e5, 1e5], 1.0, user_fading=law, trials=10_000)
    assert_near(found, truth, 0.01)


@pytest.mark.slow
def test_several_tilted_users_with_their_own_targets_and_an_absent_one():
    means, shapes, weights = [6e5, 9e4, 7, 5e3, 250], [32, 24, 1, 16, 6], [1, 1.5, 1, 1.2, 1]
    here = np.array([True, True, False, True, True])
    truth = exact.nakagami(*(np.array(x)[here] for x in (means, 0.7 * np.array(weights), shapes)))[
        0
    ]
    assert truth < 1e-4
    model = {"user_fading": Nakagami(shapes), "rate_weights": weights, "mask": here}
    assert_near(cdi.estimate_outage(KEY, means, 0.7, trials=10_000, **model), truth, 0.03)


@pytest.mark.slow
@pytest.mark.optimised
def test_tilted_shadowed_users_with_an_imperfect_receiver_match_a_simulation():
    law = channel.ShadowedRician(0.02, [40.0, 15.0, 25.0], 1.0).combined(2)
    given = [4000, 600, 80], 1.3
    model = {"user_fading": law, "receiver": Receiver(0.002, 0.0005, 0.0002)}
    found = cdi.estimate_outage(KEY, *given, trials=20_000, **model)
    simulated = cdi.simulate(KEY, *given, trials=2_500_000, **model).outage
    assert 300 < simulated.events < 100_000
    assert float(found.estimate) == pytest.approx(
        float(simulated.estimate), rel=4 / int(simulated.events) ** 0.5 + 0.01
    )
    assert found.stderr < 0.02 * found.estimate


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("ours", "theirs", "point"),
    [
        (Rician, oracle.rician, [200, 10, 5.7e5, 1e5, 1]),
        (Nakagami, oracle.nakagami, [32, 4, 3300, 300, 1]),
    ],
)
def test_slopes_on_tilted_draws_match_differences_of_the_quadrature(ours, theirs, point):
    def estimate(x):
        return cdi.estimate_outage(
            KEY, x[2:4], x[4], user_fading=ours(x[:2]), trials=100_000
        ).estimate

    def truth(x):
        return oracle.outage(theirs(x[0], x[2]), theirs(x[1], x[3]), x[4])

    steps = 1e-4 * np.diag(point)
    by_logs = [(truth(point + step) - truth(point - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(
        jax.grad(estimate)(np.float32(point)) * np.array(point), by_logs, rtol=0.03
    )


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "setting",
    [
        ("m", (32, 4), 1, 1e-9, 1000),
        ("m", (32, 32), 1, 1e-11, 1000),
        ("k", (200, 10), 1, 1e-11, 1000),
        ("m", (32, 4), 2, 1e-11, 1000),
        ("Rayleigh", (1, 1), 1, 1e-6, 1000),
        ("Rayleigh", (1, 1), 4, 1e-11, 1000),
    ],
    ids=str,
)
def test_hard_settings_are_covered_and_seldom_flagged(setting):
    flagged, covered, *_ = coverage.measure(coverage.Setting(*setting))
    assert flagged.mean() < 0.1
    assert 0.9 <= covered[~flagged].mean() < 0.99


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("blocks", [32, 64])
def test_many_blocks(blocks):
    means, truth = coverage.means_and_truth("Rayleigh", (1, 1), blocks, 1e-9)
    assert_near(cdi.estimate_outage(KEY, means, 1.0, trials=10_000, num_blocks=blocks), truth, 0.05)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_users_own_law_cannot_be_tilted_and_is_flagged_where_that_matters():
    flagged, covered, *_ = coverage.measure(coverage.Setting("own m", (32, 32), 1, 1e-11, 1000))
    assert flagged.all()
    assert covered.mean() > 0.9
    estimate = jax.jit(
        lambda means: cdi.estimate_outage(
            KEY, means, 0.5, user_fading=coverage.Own(2.0), trials=10_000
        )
    )
    assert not estimate(np.float32([200, 20])).undersampled


@pytest.mark.slow
def test_a_term_that_no_trial_shows_is_flagged_under_jit():
    """The last user's term is exact, and the first's is 0 unless the other is very strong."""

    class Floored:
        mean = 2.0

        def sample(self, key, shape):
            return jax.random.exponential(key, shape) + 1

        def cdf(self, x):
            return -jnp.expm1(-jnp.maximum(x - 1, 0))

    def estimate(means):
        return cdi.estimate_outage(KEY, means, 1.0, user_fading=Floored(), trials=1000)

    found = jax.jit(estimate)(np.float32([2000, 100]))
    truth = 0.5 * np.exp(-(999 - 50) / 50) * 0.1  # far below 1/1000, and not 0
    assert found.estimate == 0
    assert found.undersampled
    assert found.high > truth


@pytest.mark.slow
@pytest.mark.optimised
def test_easy_settings_are_not_flagged():
    rates, means = np.geomspace(1e-6, 1, 12).astype(np.float32), [200, 50, 10]
    for model in (
        {},
        {"user_fading": Rician(3.0)},
        {"receiver": Receiver(0.05)},
        {"num_blocks": 4},
    ):
        assert not cdi.estimate_outage(KEY, means, rates, trials=10_000, **model).undersampled.any()
    assert not mimo.estimate_outage(KEY, means, rates, 2, trials=10_000).undersampled.any()


def test_a_handful_of_trials_is_flagged_unless_nothing_is_random():
    found = cdi.estimate_outage(KEY, [50, 10], 0.5, mask=[[True, True], [True, False]], trials=9)
    assert found.undersampled.tolist() == [True, False]
    assert found.high[0] - found.estimate[0] > 5 * found.stderr[0]
    assert found.low[1] < exact.outage([50], 0.5) < found.high[1] < 1.001 * found.low[1]


@pytest.mark.slow
def test_an_outage_near_1_is_not_taken_for_certain():
    found = cdi.estimate_outage(KEY, [3, 0.1], 1.0, trials=1000)
    assert found.low < exact.outage([3, 0.1], 1.0) < found.high
    found = cdi.estimate_outage(KEY, [0.3], 1.0, trials=1000, num_blocks=3)
    truth = oracle.over_blocks(oracle.nakagami(1, 0.3).cdf, 1, 3)
    assert found.low < truth < found.high


@pytest.mark.slow
def test_a_bad_traced_law_spoils_its_own_element_over_blocks():
    def estimate(m):
        return cdi.estimate_outage(
            KEY, [9, 3], 0.5, user_fading=Nakagami(m), trials=9, num_blocks=2
        )

    assert np.isnan(jax.jit(estimate)(np.float32([[2], [-1]])).estimate).tolist() == [False, True]


@pytest.mark.parametrize("size", [1, 7, 50])
def test_moments_merge_over_blocks_even_where_cubes_underflow(size):
    words = jnp.zeros(3, jnp.uint32)

    def each(key):
        return 1e-20 * jnp.exp(jax.random.normal(key, (size,)))

    keys = (
        jax.random.wrap_key_data(np.uint32([0, 0, 0, i]), impl="threefry4x32") for i in range(50)
    )
    values = np.concatenate([each(key) for key in keys])[:50].astype(float) * 1e20
    found = mean_of(each, words, 50, size, jnp.zeros(()))
    expected = values.mean() * 1e-20, stats.sem(values) * 1e-20, stats.skew(values) / 50**0.5
    np.testing.assert_allclose(found[:3], expected, rtol=1e-4)
