"""The groups and their outage at each step of a pass."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

from hstc_jax import cdi, channel, files, link
from hstc_jax.files import _service as service
from tests.files.orbit_files import SAMPLES, START
from tests.oracles import fading as fading_oracle
from tests.oracles import outage as oracle

GROUPS = files.read_groups(SAMPLES / "groups.csv")
BUDGET = link.Budget(frequency_ghz=2.0, eirp_dbw=10.0, g_over_t_db=1.1, bandwidth_mhz=1.0)


def coverage(budget=BUDGET, step_seconds=60):
    orbits = files.read_orbits(SAMPLES / "constellation.tle")
    return files.follow(orbits, 40, 116, budget, start=START, minutes=15, step_seconds=step_seconds)


def means_of(names):
    return GROUPS.mean_snr[[list(GROUPS.names).index(name) for name in names]]


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_steps_outage_and_its_slope_in_eirp_are_those_of_cdi_outage():
    def steps_at(eirp_dbw):
        seen = coverage(dataclasses.replace(BUDGET, eirp_dbw=eirp_dbw), step_seconds=0.8)
        return files.select_along(seen, GROUPS, 0.2, num_scheduled=3).steps

    steps = steps_at(10.0)
    assert len(steps) > service._LOOKED_UP_AT_ONCE
    assert (steps.outside_fit == ((steps.elevation < 20) | (steps.elevation > 80))).all()
    assert steps.elevation.min() < 20 < 80 < steps.elevation.max()
    is_low = steps.elevation < 20
    assert steps.outage.isna().equals(is_low)
    assert (steps.num_scheduled == 3 * ~is_low).all()
    steps = steps[~is_low]
    law = channel.ShadowedRician.from_elevation(steps.elevation.clip(20, 80))
    (chosen,) = map(means_of, set(steps.groups))

    def outage(eirp_dbw):
        budget = dataclasses.replace(BUDGET, eirp_dbw=eirp_dbw)
        return cdi.outage(chosen, 0.2, law, channel.from_db(budget.snr_db(steps.range_km)))

    value, slope = jax.jit(lambda x: jax.jvp(outage, (x,), (1.0,)))(10.0)
    np.testing.assert_allclose(steps.outage, value, rtol=1e-10)
    differences = (steps_at(10.001).outage - steps_at(9.999).outage)[~is_low] / 0.002
    np.testing.assert_allclose(slope, differences, rtol=1e-5)
    assert (slope < 0).all()


def carried(step, total_rate):
    needed = (2**total_rate - 1) / 10 ** (step.relay_power_db / 10)
    return fading_oracle.cdf_and_sf(*dataclasses.astuple(channel.HEAVY), needed)[1]


@pytest.mark.slow
def test_the_most_groups_that_meet_a_target_against_enumeration():
    found = files.select_along(coverage(), GROUPS, 0.2, channel.HEAVY, max_outage=0.06)
    first = [oracle.least_outage(GROUPS.mean_snr, 0.2, count) for count in range(1, 7)]
    for step in found.steps.itertuples():
        totals = [1 - (1 - x) * carried(step, 0.2 * (k + 1)) for k, x in enumerate(first)]
        most = sum(total <= 0.06 for total in totals)
        assert (step.num_scheduled, len(step.groups), step.meets_target) == (most, most, most > 0)
        np.testing.assert_allclose(step.outage, totals[most - 1] if most else np.nan, rtol=1e-8)
    assert set(found.steps.num_scheduled) == {0, 1, 2}
    assert found.share_met == (found.steps.num_scheduled > 0).sum() / 15
    assert "outside_fit" not in found.steps

    # With a count too, the target only judges.
    judged = files.select_along(found, GROUPS, 0.2, channel.HEAVY, num_scheduled=2, max_outage=0.06)
    assert (judged.steps.meets_target == (found.steps.num_scheduled >= 2)).all()
    assert (judged.steps.num_scheduled == 2).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_search_that_skips_counts_finds_what_trying_each_does():
    means, counts = np.geomspace(3000, 30, 40), np.arange(1, 41)
    groups, seen = files.Groups(counts.astype(str), means, None, None), coverage()
    seen.steps["relay_power_db"] = np.linspace(-10, 25, 15)
    steps = files.select_along(seen, groups, 0.002, channel.HEAVY, max_outage=0.15).steps
    first = [float(cdi.select(means, 0.002, count, size=40).outage) for count in counts]
    for step in steps.itertuples():
        totals = 1 - (1 - np.array(first)) * [carried(step, 0.002 * count) for count in counts]
        assert step.num_scheduled == (totals <= 0.15).sum()
    assert len(set(steps.num_scheduled) & set(range(9, 40))) > 2


@pytest.mark.slow
def test_groups_with_their_own_rates_are_chosen_anew_at_each_step():
    rates = np.array([0.6, 0.4, 0.1, 0.05])
    groups = files.Groups(GROUPS.names[:4], np.array([3000, 1000, 8, 2.0]), None, rates)
    seen = coverage()
    seen.steps["relay_power_db"] = np.linspace(10, 45, 15)
    steps = files.select_along(seen, groups, None, channel.HEAVY, num_scheduled=2).steps
    for step in steps[::7].itertuples():
        outages = {
            tuple(groups.names[pair]): 1
            - (1 - oracle.with_receiver(groups.mean_snr[pair], rates[pair], 0, 0, 0, 1))
            * carried(step, rates[pair].sum())
            for pair in map(list, itertools.permutations(range(4), 2))
        }
        assert step.outage == pytest.approx(outages[step.groups], rel=1e-8)
        assert step.outage == pytest.approx(min(outages.values()), rel=1e-3)
    assert steps.groups.nunique() > 1


def test_a_law_that_holds_a_budget_already_gets_a_warning():
    seen = coverage()
    nothing = dataclasses.replace(seen, steps=seen.steps[:0])
    for law, warned in ((channel.HEAVY, 0), (channel.ShadowedRician(10, 3, 80), 1)):
        found = files.select_along(nothing, GROUPS, 0.2, law, max_outage=0.1)
        assert ["mean gain of 20.0 dB" in x for x in found.warnings] == [True] * warned
        assert found.share_met == 0


@pytest.mark.parametrize(
    ("budget", "options", "message"),
    [
        (None, {"num_scheduled": 1}, "give follow a budget"),
        (BUDGET, {}, "give num_scheduled, max_outage or both"),
        (BUDGET, {"num_scheduled": 7}, "from 1 to the 6 groups, not 7"),
        (BUDGET, {"max_outage": 5}, "max_outage must be between 0 and 1"),
        (BUDGET, {"max_outage": 0.1, "fading": channel.Rician([1, 2])}, "must be one distribution"),
        (BUDGET, {"max_outage": 0.1, "fading": "heavy"}, "fading must be"),
    ],
)
def test_a_bad_question_is_named(budget, options, message):
    with pytest.raises(ValueError, match=message):
        files.select_along(coverage(budget), GROUPS, 0.2, **options)
