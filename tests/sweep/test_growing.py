"""A stored run grows by what is added to its scenario, and by nothing else."""

import collections
import contextlib
import signal

import jax
import pytest
import xarray as xr

from hstc_jax import sweep
from hstc_jax.sweep import Scenario, Study, SweepError, _run
from hstc_jax.sweep.store import _folder
from tests.imitation import pretending_to_be
from tests.sweep import own_study

OPTIONS = {"devices": jax.devices()[:1], "block_size": 100}
HISTOGRAM = {"gain": {"start": 0, "stop": 8, "bins": 16}}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(_folder, "save_figures", lambda *_: None)


def assert_as_if_new(scenario, folder):
    grown, new = sweep.run(scenario, out=folder, **OPTIONS), sweep.run(scenario, **OPTIONS)
    xr.testing.assert_allclose(grown, new, rtol=1e-5, atol=1e-9)
    xr.testing.assert_equal(grown[["trials", "stopped_by"]], new[["trials", "stopped_by"]])


@pytest.mark.parametrize("platform", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_only_what_is_new_is_computed(tmp_path, platform):
    calls = collections.Counter()

    def trial(key, rate, schedulers):
        for name in schedulers:
            jax.debug.callback(
                lambda r, _, name=name: calls.update([(name, float(r))]),
                rate,
                jax.random.uniform(key),
            )
        return {
            name: {"x": rate * jax.random.uniform(key) ** power}
            for name, power in schedulers.items()
        }

    study = Study(trial, schedulers={"a": 1, "b": 2})
    first = Scenario(study=study, trials=100, schedulers=["a"], parameters={"rate": [1, 3]})
    second = first.replace(schedulers=["b", "a"], parameters={"rate": [1, 2, 3]})
    with pretending_to_be(platform) if platform == "gpu" else contextlib.nullcontext():
        sweep.run(first, out=tmp_path, **OPTIONS)
        calls.clear()
        sweep.run(second, out=tmp_path, **OPTIONS)
        jax.effects_barrier()
        assert calls == dict.fromkeys([("a", 2), ("b", 1), ("b", 2), ("b", 3)], 100)
        assert_as_if_new(second, tmp_path)


@pytest.mark.parametrize(
    "added",
    [
        {"schedulers": ["first", "best", "sum"], "threshold": [3, 0.5, 1]},
        pytest.param({"branches": [3, 2], "trials": 2500}, marks=pytest.mark.slow),
        pytest.param({"baseline": "first", "histograms": HISTOGRAM}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("stop", [None, {"relative": 0.15, "min_trials": 50, "metrics": "outage"}])
def test_a_grown_run_is_the_one_that_a_fresh_start_gives(tmp_path, added, stop):
    keys = {"schedulers": ["first"], "threshold": [0.5, 1], "trials": 1500, "stop": stop}
    sweep.run(own_study.scenario(**keys), out=tmp_path, **OPTIONS)
    assert_as_if_new(own_study.scenario(**keys | added), tmp_path)


@pytest.mark.slow
def test_catching_up_can_be_interrupted_again_and_again(tmp_path, monkeypatch):
    keys = {"trials": 1500, "stop": {"relative": 0.15, "min_trials": 400, "metrics": "outage"}}
    sweep.run(own_study.scenario(schedulers=["first"], **keys), out=tmp_path, **OPTIONS)
    grown, work_through, statuses = (
        own_study.scenario(threshold=[0.5, 1, 2], **keys),
        _run.work_through,
        [],
    )

    def signalled(*arguments):
        for _ in work_through(*arguments):
            signal.raise_signal(signal.SIGINT)
            yield

    with monkeypatch.context() as patch:
        patch.setattr(_run, "work_through", signalled)
        patch.setattr("hstc_jax.sweep.engine._devices.usable_cores", lambda: 2)
        while "complete" not in statuses:
            with pytest.raises(sweep.Interrupted) as caught:
                sweep.run(grown, out=tmp_path, **OPTIONS)
            statuses.append(caught.value.results.attrs["status"])
    assert len(statuses) > 5
    assert_as_if_new(grown, tmp_path)


def test_a_users_draws_do_not_depend_on_how_many_others_there_are():
    """What lets a stored sum-rate run gain a larger N, which pads the smaller."""

    def snr(users):
        parameters = {"num_users": users, "rate": 1, "mean_snr": 1}
        return sweep.replay(Scenario(schedulers=["tdma"], parameters=parameters), 7).draws["snr"]

    assert snr(3).tolist() == snr(70)[:3].tolist()


@pytest.mark.slow
def test_nothing_stored_is_dropped(tmp_path):
    keys = {"branches": [2, 3], "trials": 9, "baseline": "first", "histograms": HISTOGRAM}
    sweep.run(own_study.scenario(**keys), out=tmp_path, **OPTIONS)
    for key, value in [
        ("baseline", None),
        ("baseline", "sum"),
        ("histograms", None),
        ("histograms", {"gain": {"start": 0, "stop": 9, "bins": 16}}),
        ("together", ["branches", "threshold"]),
    ]:
        with pytest.raises(SweepError, match=f"{key} differs"):
            sweep.run(own_study.scenario(**keys | {key: value}), out=tmp_path, **OPTIONS)
