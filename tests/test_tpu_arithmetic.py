"""Choices and probabilities survive the worst errors that JAX documents for any TPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import cdi, channel, csi, sweep
from hstc_jax._core import elementary
from hstc_jax.channel import ShadowedRician
from tests import calls
from tests.imitation import V5E, as_on_a_tpu, inexact_arithmetic, pretending_to_be
from tests.oracles import fading as fading_oracle
from tests.oracles import outage as outage_oracle
from tests.oracles import schedules as schedule_oracle

EPS = np.finfo(np.float32).eps
SIGNS = [0, *(pytest.param(sign, marks=pytest.mark.slow) for sign in (-1, 1))]
RNG = np.random.default_rng(0)
SIZES = np.float32(np.concatenate([np.geomspace(1e-30, 1e37, 9000), RNG.uniform(0, 4, 9000)]))
EXPONENTS = np.concatenate([SIZES[SIZES < 88], -SIZES[SIZES < 85]])
POINTS = {
    "exp": EXPONENTS,
    "expm1": EXPONENTS,
    "log": SIZES,
    "log1p": np.concatenate([SIZES, -SIZES[SIZES < 1]]),
}


def error(found, exact):
    return np.abs(np.asarray(found, float) / exact - 1).max()


@pytest.mark.parametrize("sign", SIGNS)
def test_our_elementary_functions_are_right_where_the_hardwares_are_not(sign):
    edges = np.float32([-np.inf, -200, -1, 0, 200, np.inf, np.nan])
    with as_on_a_tpu(sign), np.errstate(all="ignore"):
        for name, x in POINTS.items():
            exact, ours = getattr(np, name), getattr(elementary, name)
            assert error(getattr(jnp, name)(x), exact(x.astype(float))) > 50 * EPS
            assert error(ours(jnp.asarray(x)), exact(x.astype(float))) < 3 * EPS
            np.testing.assert_allclose(ours(jnp.asarray(edges)), exact(edges), rtol=3 * EPS)
        above, below = jnp.asarray(SIZES[9000:]), jnp.asarray(SIZES[:8999:-1])
        exact = np.asarray(above, float) / np.asarray(below)
        assert (
            error(above / below, exact)
            > 50 * EPS
            > 2 * EPS
            > error(elementary.divide(above, below), exact)
        )


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_link_that_carries_exactly_k_users_does_on_any_device(sign):
    links = np.float32([1, 3, 7, 15])
    with inexact_arithmetic(V5E, sign):
        served = csi.max_scheduled([1000, 200, 40, 8, 1.5], 1.0, relay_snr=[links, links * 0.99999])
    assert served.tolist() == [[1, 2, 3, 4], [0, 1, 2, 3]]


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_targets_met_with_equality_against_enumeration(sign):
    snr = np.random.default_rng(0).integers(0, 30, (300, 7))
    rate = np.resize([1, 2, np.log2(1.5), np.log2(1.25)], len(snr))
    with inexact_arithmetic(V5E, sign):
        found = [np.asarray(f(snr, rate).take(snr)) for f in (csi.gius, csi.optimal)]
    for row, target, greedy, best in zip(snr.tolist(), rate, *found, strict=True):
        feasible = schedule_oracle.largest_feasible(row, target - 1e-12, np.inf)
        assert greedy[greedy > 0].tolist() == max(map(list, feasible))
        assert best.sum() == max(map(sum, feasible))


@pytest.mark.slow
def test_selectors_choose_as_they_do_on_the_cpu():
    groups = np.random.default_rng(0).uniform(1, 200, (500, 14)).astype(np.float32)
    selectors = (cdi.select, cdi.optimal, cdi.exhaustive, lambda *x: cdi.aoius(calls.KEY, *x))

    def choices(selectors):
        return np.array([selector(groups, 0.05, 5).order for selector in selectors])

    expected = choices(selectors)
    with inexact_arithmetic(V5E):
        assert (choices(selectors[2:3]) != expected[2]).any()
    with as_on_a_tpu():
        np.testing.assert_array_equal(choices(selectors), expected)


@pytest.fixture(scope="module")
def tails():
    points = fading_oracle.hard_points()
    return points, *np.array([fading_oracle.cdf_and_sf(*row) for row in points]).T


@pytest.mark.parametrize("sign", SIGNS)
@pytest.mark.slow
def test_probabilities_keep_their_stated_accuracy(sign, tails):
    points, cdf, sf = tails
    *parameters, x = np.float32(points).T
    means = np.float32(10 ** np.random.default_rng(0).uniform(0, 6, (200, 4)))
    rates = np.geomspace(1e-12, 3, len(means), dtype=np.float32)
    with as_on_a_tpu(sign):
        law = ShadowedRician(*parameters)
        found = np.array([law.cdf(x), law.sf(x)])
        first = [cdi.first_hop_outage(means, rates), cdi.user_outage(means, rates)[:, -1]]
    exact = np.array([cdf, sf])
    assert error(found[exact > 1e-14], exact[exact > 1e-14]) < 1e-4
    costs = [
        outage_oracle.cost(row.astype(float), float(x)) for row, x in zip(means, rates, strict=True)
    ]
    assert error(first, -np.expm1(-np.array(costs))) < 1e-4


@pytest.mark.slow
def test_the_other_formulas_agree_with_the_cpu():
    names = [
        *(
            name
            for name in calls.CALLS
            if name.startswith(("link.", "sic.")) and "sample_path" not in name
        ),
        *(f"channel.{name}" for name in ("to_db", "sample_snr", "sample_aged_snr", "fit_mean_snr")),
        *(f"channel.{name}" for name in ("ShadowedRician.log_pdf", "Nakagami.sf")),
        *(f"cdi.{name}" for name in ("outage_floor", "user_outage with Nakagami users")),
        *("csi.optimal with weights", "csi.bounds with a margin"),
        *(f"mimo.{name}" for name in ("sinr", "schedule", "zero_forcing_outage")),
        "cdi.second_hop_outage over blocks",
        *(f"csi.{name}" for name in ("tdma", "bounds", "lbus")),
        *(f"cdi.{name}" for name in ("outage", "relaxed_optimum", "theorem3_residual", "max_rate")),
        *(f"learn.{name}" for name in ("sample_schedule", "soft_schedule")),
    ]

    def results():
        return [jax.device_get(calls.leaves_of(x)(calls.arguments_of(x))) for x in names]

    expected = results()
    with as_on_a_tpu():
        for name, found, wanted in zip(names, results(), expected, strict=True):
            for pair in zip(found, wanted, strict=True):
                np.testing.assert_allclose(*pair, rtol=1e-4, err_msg=name)


@pytest.mark.slow
def test_draws_that_rest_on_jaxs_normal_ones_move_no_more_than_the_docs_say():
    def draws():
        return np.asarray(ShadowedRician(0.15, 2.5, 0.8).sample(calls.KEY, 2000))

    expected = draws()
    with as_on_a_tpu():
        assert 0 < np.percentile(np.abs(draws() / expected - 1), 99) < 1e-3


def test_whole_decibels_stay_within_the_slack_of_a_target():
    decibels = np.arange(-300, 301)
    with as_on_a_tpu():
        found = np.asarray(channel.from_db(decibels))
        assert channel.from_db([-np.inf, 0, 10, 30]).tolist() == [0, 1, 10, 1000]
    assert error(found, 10 ** (decibels / 10)) < 2 * EPS


def test_float64_gets_a_one_line_refusal_and_the_cpu_still_takes_it():
    parameters = {"num_users": 3, "rate": 1, "mean_snr": 20}
    scenario = sweep.Scenario(
        precision="float64", trials=9, schedulers=["tdma"], parameters=parameters
    )
    with jax.enable_x64(), pretending_to_be("tpu"):
        for name in calls.CALLS:
            with pytest.raises(ValueError, match=r"^a TPU has no true float64: .*JAX_PLATFORMS"):
                calls.CALLS[name](**calls.arguments_of(name, np.float64))
        with pytest.raises(ValueError, match="a TPU has no true float64"):
            sweep.run(scenario)
        with pytest.raises(ValueError, match="use float64 on the CPU"):
            channel.mean_snr(np.float32(1), 1e60)
        assert csi.tdma(np.float32([3])).dtype == np.float32
        cpu = jax.devices("cpu")[0]
        assert csi.tdma(jax.device_put(np.float64([3]), cpu)).dtype == np.float64
        assert sweep.run(scenario, devices=[cpu]).attrs["dtype"] == "float64"


def test_table_commands_move_to_the_cpu(hstc, tmp_path):
    (tmp_path / "t.csv").write_text("user,snr\na,3\n")
    with pretending_to_be("tpu"):
        status, printed, _ = hstc("schedule", "t.csv", "--rate", 1)
    assert (status, "Sum rate 2.0000" in printed) == (0, True)
