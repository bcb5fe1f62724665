"""Paired differences, histograms and the stopping rule, on a study whose answers are known."""

import math

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from hstc_jax import sweep
from tests.sweep import own_study

OPTIONS = {"devices": jax.devices()[:1], "block_size": 250}


def test_a_difference_is_that_of_each_trial():
    scenario = own_study.scenario(threshold=2, trials=901, baseline="best")
    results = sweep.run(scenario, **OPTIONS)
    gains = sweep.replay(scenario, range(901)).draws.astype(float)
    paired = stats.ttest_rel(gains.sum(1), gains.max(1))
    point = results.sel(scheduler="sum")
    assert point.gain_difference == pytest.approx(gains.min(1).mean(), rel=1e-6)
    assert point.gain_difference / point.gain_difference_stderr == pytest.approx(
        paired.statistic, rel=1e-5
    )
    assert point.gain_difference_stderr < 0.3 * np.hypot(*results.gain_stderr.values[:2])
    itself = results.sel(scheduler="best")
    assert itself.gain_difference == itself.outage_difference_high == 0


def test_events_that_never_differ_still_have_an_interval():
    scenario = own_study.scenario(threshold=1e-9, trials=1000, baseline="best")
    point = sweep.run(scenario, **OPTIONS).sel(scheduler="sum")
    assert point.outage_difference == 0
    assert (
        point.outage_difference_high
        == -point.outage_difference_low
        == pytest.approx(1.96 * 2**0.5 / 1002, rel=1e-4)
    )


@pytest.mark.parametrize(
    "stop", [None, {"relative": 0.2, "min_trials": 200, "metrics": ["outage"]}]
)
@pytest.mark.slow
def test_95_percent_intervals_cover_the_truth(stop):
    """For two branches, the sum less the best is the worst, with a mean of 1/2."""
    best = (1 - math.exp(-1)) ** 2
    truth = {"gain_difference": 0.5, "outage_difference": stats.gamma(2).cdf(1) - best}
    truth |= {"outage": stats.gamma(2).cdf(1), "gain_p5": stats.gamma(2).ppf(0.05)}
    histograms = {"gain": {"start": 0, "stop": 1, "percentiles": 5}}

    def draw(key, repeat: int):
        return own_study.draw(jax.random.fold_in(key, repeat), 2)

    scenario = sweep.Scenario(
        study=sweep.Study(own_study.trial, draw=draw),
        trials=5000 if stop else 500,
        baseline="best",
        histograms=histograms,
        stop=stop,
        parameters={"threshold": 1, "repeat": range(1000)},
    )
    found = sweep.run(scenario, **OPTIONS).sel(scheduler="sum")
    assert set(found.stopped_by.values) == {"precision" if stop else "trials"}
    covered = [(found[f"{x}_low"] <= truth[x]) & (truth[x] <= found[f"{x}_high"]) for x in truth]
    # Three standard deviations of a share of 1000.
    np.testing.assert_allclose(np.mean(covered, axis=1), 0.95, atol=0.021)


def test_a_point_stops_once_it_is_precise_and_has_seen_events():
    stop = {"relative": 0.1, "min_trials": 100, "metrics": ["outage", "gain_difference"]}
    keys = {"threshold": [1e-9, 1, 3], "baseline": "best", "stop": stop, "trials": 4000}
    results = sweep.run(own_study.scenario(**keys), **OPTIONS)
    assert results.stopped_by.values.tolist() == ["trials", "precision", "precision"]
    assert 4000 == results.trials[0] > results.trials[1] >= results.trials[2] > 100
    stopped = results.isel(threshold=[1, 2])
    assert np.all(stopped.outage_high - stopped.outage_low <= 0.2 * stopped.outage)
    assert np.all(1.96 * stopped.gain_difference_stderr <= 0.1 * abs(stopped.gain_difference))


@pytest.mark.parametrize("spacing", ["linear", "log"])
def test_a_histogram_is_numpys_of_the_trials(spacing, caplog):
    histograms = {
        "gain": {
            "start": 0.1,
            "stop": 4,
            "bins": 200,
            "spacing": spacing,
            "percentiles": [5, 99.5],
        },
        "level": {"start": 0, "stop": 20, "bins": 20},
    }
    scenario = own_study.scenario(threshold=2, trials=3001, histograms=histograms)
    results = sweep.run(scenario, devices=jax.devices()[:3], block_size=100)
    point, trials = results.sel(scheduler="sum"), sweep.replay(scenario, range(3001)).metrics["sum"]
    gain, edges = trials["gain"], point.gain_edge.values.astype(np.float32)
    np.testing.assert_array_equal(point.gain_histogram, np.histogram(gain, edges)[0])
    np.testing.assert_allclose(point.gain_cdf, (gain[:, None] <= edges).mean(0))
    np.testing.assert_allclose(
        [point.gain_below, point.gain_above], [(gain < 0.1).mean(), (gain > 4).mean()]
    )
    assert point.gain_p5 == pytest.approx(np.percentile(gain, 5), abs=0.02)
    assert np.isnan(point.gain_p99_5)
    assert "percentile 99.5 of gain lies outside its histogram, 0.1 to 4" in caplog.text
    for percent in (1, 25, 50, 90, 99):
        exact = np.percentile(trials["level"], percent, method="inverted_cdf")
        assert sweep.percentile(point, "level", percent) == exact
    xr.testing.assert_equal(sweep.percentile(results, "gain", 5), results.gain_p5)
    assert len(sweep.to_table(results)) == 3
    with pytest.raises(ValueError, match="no histogram of outage"):
        sweep.percentile(results, "outage", 5)
