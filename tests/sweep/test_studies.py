"""A user's own study: what it is given, what comes of it, and how its faults are told."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from hstc_jax import sweep
from hstc_jax.sweep import Events, Scenario, Study
from tests.sweep import own_study

OPTIONS = {"devices": jax.devices()[:1], "block_size": 500}


def run(trial, parameters, *, trials=20, keys=(), **options):
    study = Study(trial, **options)
    scenario = Scenario(study=study, trials=trials, parameters=parameters, **dict(keys))
    return sweep.run(scenario, **OPTIONS)


def test_means_and_shares_against_their_closed_forms():
    results = sweep.run(own_study.scenario(branches=[1, 3], trials=20_000), **OPTIONS)
    assert results.gain.dims == ("branches", "threshold", "scheduler")
    point = results.sel(branches=3, threshold=2)
    assert np.all(np.abs(point.gain - [3, 11 / 6, 1]) < 4 * point.gain_stderr)
    np.testing.assert_allclose(point.gain_stderr**2 * 20_000, [3, 49 / 36, 1], rtol=0.1)
    chances = [stats.gamma(3).cdf(2), (1 - math.exp(-2)) ** 3, 1 - math.exp(-2)]
    assert np.all(np.abs(point.outage - chances) < 4 * point.outage_stderr)
    wilson = stats.binomtest(round(20_000 * point.outage[0].item()), 20_000).proportion_ci(
        method="wilson"
    )
    np.testing.assert_allclose([point.outage_low[0], point.outage_high[0]], wilson, rtol=1e-9)
    assert "gain_low" not in results
    xr.testing.assert_equal(*(results.gain.sel(threshold=x, drop=True) for x in (0.5, 2)))


def test_parameters_arrive_in_their_kinds_and_are_stored_with_their_words(tmp_path):
    def trial(key, distance, exponent, index: int, size, mode, on, gains, spare=4):
        assert (type(size), type(mode), type(on)) == (int, str, bool)
        return {"loss": distance**-exponent, "picked": gains[index] * size * on * len(mode) + spare}

    words = {"labels": {"loss": "Path gain", "distance": "Range"}, "units": {"distance": "m"}}
    study = Study(trial, "size", parameters={"gains": list}, **words)
    parameters = {"distance": [10, 100], "exponent": 2, "index": 1, "on": True, "mode": "=1+1"}
    parameters["size"] = {"start": 2, "stop": 4, "step": 2}
    scenario = Scenario(study=study, trials=3, gains=[5, 7], parameters=parameters)
    results = sweep.run(scenario, out=tmp_path, **OPTIONS)
    np.testing.assert_allclose(results.loss, [[1e-2] * 2, [1e-4] * 2], rtol=1e-6)
    assert results.picked[0].values.tolist() == [60, 116]
    assert results.distance.attrs == {"long_name": "Range", "units": "m"}
    xr.testing.assert_identical(sweep.load(tmp_path), results)
    table = pd.read_csv(tmp_path / "results.csv")
    assert (len(table), table["mode"][0], "scheduler" in table) == (4, "'=1+1", False)
    with pytest.raises(ValueError, match="unknown study"):
        Scenario(**json.loads(results.attrs["scenario"]))


def test_a_grid_of_no_parameters_and_a_tiny_metric(tmp_path):
    study = Study(lambda key: {"watts": 1e-25 * jax.random.normal(key)})
    results = sweep.run(Scenario(study=study, parameters={}), out=tmp_path, **OPTIONS)
    assert results.watts_stderr.item() * 5000**0.5 == pytest.approx(1e-25, rel=0.05, abs=0)
    assert len(sweep.to_table(results)) == 1
    assert "watts" in sweep.summary(results)


def test_a_draw_is_shared_unless_it_asks_for_an_axis_and_the_trial_has_its_own_key():
    def draw(key, scale):
        return {"noise": scale * jax.random.normal(key)}

    def trial(drawn, key, shift):
        own = jax.random.normal(key)
        return {"power": drawn["noise"] ** 2 + shift, "product": drawn["noise"] * own}

    results = run(trial, {"scale": [1, 3], "shift": [0, 1]}, trials=4000, draw=draw)
    unit = results.power[0, 0].item()
    np.testing.assert_allclose(results.power, [[unit, unit + 1], [9 * unit, 9 * unit + 1]], 1e-5)
    assert np.all(np.abs(results.product) < 4 * results.product_stderr)


def test_a_draw_that_takes_every_parameter_sees_the_axes():
    def draw(key, **given):
        return given.get("scale", -1.0)

    results = run(lambda drawn, scale: {"x": drawn}, {"scale": [2, 3]}, draw=draw)
    assert results.x.values.tolist() == [2, 3]


def test_axes_that_move_together():
    parameters = {"a": [1, 2, 3], "c": [0, 100], "b": [10, 10, 30]}
    results = run(lambda key, a, b, c: {"x": a + b + c}, parameters, keys={"together": ["a", "b"]})
    assert (results.x.dims, results.b.dims) == (("a", "c"), ("a",))
    assert results.x.values.tolist() == [[11, 111], [12, 112], [33, 133]]
    table = sweep.to_table(results)
    assert (table.a + table.b + table.c).tolist() == table.x.tolist()


def test_events_count_as_many_tries_as_are_independent():
    def trial(key, bits):
        errors = jax.random.bernoulli(key, 0.1, (bits,))
        return {"apart": Events(errors.sum(), bits, True), "burst": Events(errors[0] * bits, bits)}

    results = run(trial, {"bits": 100}, trials=4000, static=["bits"])
    for name, tries in (("apart", 400_000), ("burst", 4000)):
        half = (results[f"{name}_high"] - results[f"{name}_low"]).item() / 2
        assert half == pytest.approx(1.96 * math.sqrt(0.09 / tries), rel=0.1)
        assert abs(results[name].item() - 0.1) < 2 * half


def test_a_study_compares_its_own_schedulers_and_the_users():
    def trial(key, schedulers):
        return {name: {"x": pick(jnp.array([1.0, 5.0]))} for name, pick in schedulers.items()}

    def scaled(values, by):
        return by * values.sum()

    known = {"least": jnp.min, "most": jnp.max}
    assert run(trial, {}, schedulers=known).x.values.tolist() == [1, 5]
    keys = {"schedulers": ["most", scaled]}
    assert run(trial, {"by": 2}, keys=keys, schedulers=known).x.values.tolist() == [5, 12]
    chosen = sweep.run(own_study.scenario(schedulers=["first"], trials=9), **OPTIONS)
    assert chosen.scheduler.values.tolist() == ["first"]


def test_a_trial_may_take_every_parameter_and_pass_one_to_a_scheduler():
    def trial(key, schedulers, **given):
        return {name: {"x": function(1.0, given["a"])} for name, function in schedulers.items()}

    keys = {"schedulers": {"mine": lambda x, a, b=0: x + a + b}}
    assert run(trial, {"a": 2, "b": 4}, keys=keys).x.item() == 7


def test_new_values_compile_nothing_but_a_changed_constant_does(caplog):
    level = 1.0

    def trial(key, rate):
        return {"x": level * rate}

    study = Study(trial)
    sweep.run(Scenario(study=study, trials=9, parameters={"rate": [1, 2]}), **OPTIONS)
    again = Scenario(study=study, seed=5, parameters={"rate": [3, 4]})
    with jax.log_compiles():
        assert sweep.run(again, **OPTIONS).x.values.tolist() == [3, 4]
        assert "Compiling" not in caplog.text
        level = 2.0
        assert sweep.run(again, **OPTIONS).x.values.tolist() == [6, 8]
        assert "Compiling" in caplog.text


def test_replay_gives_the_trials_that_the_sweep_averaged():
    scenario = own_study.scenario(branches=[2, 3], trials=700, seed=4)
    point = sweep.run(scenario, **OPTIONS).sel(branches=3, threshold=2, scheduler="best")
    every = sweep.replay(scenario, range(700), branches=3, threshold=2)
    assert every.draws.max(1).mean() == pytest.approx(point.gain.item(), rel=1e-6)
    assert every.metrics["best"]["outage"].mean() == pytest.approx(point.outage.item())
    one = sweep.replay(scenario, 41, branches=3, threshold=2)
    np.testing.assert_array_equal(one.draws, every.draws[41])
    assert one.metrics["first"]["gain"] == one.draws[0]
    with pytest.raises(ValueError, match="threshold is swept"):
        sweep.replay(scenario, 41, branches=3)


def test_replay_gives_a_sum_rate_trials_snrs():
    parameters = {"num_users": [2, 5], "rate": 1, "mean_snr": 20}
    scenario = Scenario(trials=50, schedulers=["tdma"], parameters=parameters)
    results = sweep.run(scenario, **OPTIONS)
    snr = sweep.replay(results, range(50), num_users=2).draws["snr"]
    swept = results.sum_rate.sel(num_users=2).item()
    assert snr.shape == (50, 2)
    assert np.log2(1 + snr).mean() == pytest.approx(swept, rel=1e-6)


def test_a_metric_that_is_not_finite_names_its_trial():
    study = Study(lambda key: {"x": jnp.log(jax.random.uniform(key) - 0.002)})
    scenario = Scenario(study=study, parameters={})
    first = np.isnan(sweep.replay(scenario, range(5000)).metrics["x"]).argmax()
    with pytest.raises(sweep.SweepError, match=f"no finite x .*trial {first} gives nan"):
        sweep.run(scenario, **OPTIONS)


def branches(key, n):
    if jax.random.uniform(key) > n:
        return {"x": 1.0}
    return {"x": 0.0}


@pytest.mark.parametrize(
    ("trial", "message"),
    [
        (branches, r"test_studies.py, line \d+, `if jax.random.uniform\(key\) > n:`.*jnp.where"),
        (lambda key, n: {"x": jnp.ones(n).sum()}, r"jnp.ones\(n\).*in static"),
        (lambda key, n: {"x": np.log(n)}, "jax.numpy, not NumPy"),
        (lambda key, n: {"x": math.log(n)}, "in place of math"),
        (lambda key, n: {"x": jnp.ones(3)[jnp.ones(3) > n].sum()}, "mask with jnp.where"),
        (lambda key, n: {"x": jnp.ones(3)[n]}, "annotated int"),
        (lambda key, n: {"x": missing}, "NameError: name 'missing'"),
        (lambda key, n: {"x": n * np.random.default_rng().normal()}, "draw from the key"),
        (lambda key, n: {"x": n * np.random.default_rng().normal(size=2).sum()}, "from the key"),
        (
            lambda key, n, streams: {"x": jax.random.gamma(streams.fast_key(0), n)},
            "cannot be split",
        ),
        (lambda key, n: n, "must return {metric: value}.*not an array"),
        (lambda key, n: {}, "returns none"),
        (lambda key, n: {"x": n, "a": {"x": n}}, "both forms"),
        (lambda key, n: {"x": jnp.ones(3)}, r"metric x must be one number.*shape \(3,\)"),
        (lambda key, n: {"x": [n, n]}, "metric x must be one number"),
        (lambda key, n: {"x": 1j * n}, "real number"),
        (lambda key, n: {"x": Events(n, 3)}, "integer count"),
        (lambda key, n: {"a/b": n}, "named like a variable"),
        (lambda key, n: {"n": n}, "name n twice"),
        (lambda key, n: {"x": n, "x_stderr": n}, "name x_stderr twice"),
        (lambda key, n, m: {"x": n}, "takes m, which nothing sets"),
        (lambda key, nn: {"x": nn}, "did you mean 'nn'"),
    ],
)
def test_a_faulty_trial_gets_one_line_before_any_work(tmp_path, trial, message):
    with pytest.raises(ValueError, match=message) as caught:
        sweep.run(Scenario(study=Study(trial), parameters={"n": [1, 2]}), out=tmp_path / "out")
    assert "\n" not in str(caught.value)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"baseline": "frist"}, "unknown baseline 'frist'.*sum, best, first"),
        ({"schedulers": ["frist"]}, "did you mean 'first'"),
        ({"histograms": {"gian": {"start": 0, "stop": 1}}}, "did you mean 'gain'"),
        ({"stop": {"relative": 0.1, "metrics": ["gian"]}}, "did you mean 'gain'"),
        (
            {
                "threshold": range(1, 500),
                "histograms": {"gain": {"start": 0, "stop": 1, "bins": 1e4}},
            },
            "14,970,000 bins.*limit",
        ),
        ({"threshold": [1, 1e-50]}, "threshold is 1e-50, which float32 cannot hold"),
        ({"threshold": math.nan}, "threshold must be a number"),
    ],
)
def test_a_scenario_that_does_not_suit_the_trial_is_refused(tmp_path, keys, message):
    with pytest.raises(ValueError, match=message):
        sweep.run(own_study.scenario(**keys), out=tmp_path / "out", **OPTIONS)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"static": ["m"]}, "unknown static parameter 'm'"),
        ({"draw": 3}, "draw must be a function"),
        ({"labels": ["a"]}, "labels must be a dict"),
        ({"schedulers": {"a": min}}, "needs a trial with an argument"),
    ],
)
def test_a_bad_study_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Study(branches, **options)
