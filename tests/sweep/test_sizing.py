"""Blocks follow the memory that a step needs and the time that it takes.

Time is what the trials say that they took, on a clock of the tests' own. So nothing here is timed.
"""

import contextlib
import os
import signal
import threading
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax import lax

from hstc_jax import cdi, channel, csi, sweep
from hstc_jax._core import blocks
from hstc_jax.sweep import Scenario, Study, SweepError, _run
from hstc_jax.sweep.engine import DeviceGroup, _calling, _devices, _work, make_plan
from hstc_jax.sweep.engine._compiling import bytes_needed
from hstc_jax.sweep.store import _folder
from tests.imitation import as_on_a_gpu
from tests.sweep import own_study

ONE_DEVICE = {"devices": jax.devices()[:1]}


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(_devices, "usable_cores", lambda: 1)
    monkeypatch.setattr(_folder, "save_figures", lambda *_: None)


@pytest.fixture
def seen(monkeypatch):
    """The steps that were compiled and the rounds of calls, on a clock that `spend` moves."""
    found = types.SimpleNamespace(steps=[], rounds=[], now=0.0, lanes=0)
    compile_steps, advance = _work.compile_steps, _work.advance

    def compiling(*given):
        found.steps += (steps := compile_steps(*given))
        return steps

    def advancing(plan, job, step, *given):
        found.rounds.append(last := advance(plan, job, step, *given))
        found.lanes += last.turns * step.part.lanes if last else 0
        return last

    def read():
        found.now += 1e-4
        return found.now

    def spend(value, each, once=0.0):
        def on_host(values, each):
            found.now += once + float(np.broadcast_to(each, values.shape).sum())
            return values

        return jax.pure_callback(on_host, value, value, each, vmap_method="expand_dims")

    found.spend, clock = spend, types.SimpleNamespace(perf_counter=read, monotonic=read)
    monkeypatch.setattr(_work, "compile_steps", compiling)
    monkeypatch.setattr(_work, "advance", advancing)
    monkeypatch.setattr(_calling, "time", clock)
    monkeypatch.setattr(_run, "time", clock)
    return found


def costing(seen, seconds, trials, once=0.0, **keys):
    def trial(key, seconds):
        return {"x": seen.spend(jax.random.uniform(key), seconds, once)}

    return Scenario(study=Study(trial), trials=trials, parameters={"seconds": seconds}, **keys)


@pytest.mark.parametrize("seconds", [1e-3, 0.05, 0.9, [1e-4, 0.002, 0.05, 0.1]], ids=str)
def test_a_call_lasts_about_a_second_whatever_a_trial_costs(seen, seconds):
    trials = int(40 / np.sum(seconds))
    results = sweep.run(costing(seen, seconds, trials), **ONE_DEVICE)
    assert (results.trials == trials).all()
    assert 0.5 < max(x.seconds for x in seen.rounds) < 1.5
    assert len(seen.steps) <= 2
    assert len(seen.rounds) < 90


def test_a_slow_sweep_shows_true_progress_and_stores_it_every_five_seconds(
    seen, tmp_path, monkeypatch
):
    shown, stored, save = [], [0.0], _folder.Folder.save_checkpoint

    def saving(folder, tally):
        stored.append(seen.now)
        save(folder, tally)

    def bar(stage, total=None, **_):
        def show(done, stage):
            shown.append((seen.now, done / total, stage))

        return mock.MagicMock(__enter__=lambda _: show, __exit__=lambda *_: None)

    monkeypatch.setattr(_folder.Folder, "save_checkpoint", saving)
    monkeypatch.setattr(_run, "progress_bar", bar)
    sweep.run(costing(seen, np.linspace(0.04, 0.06, 11), 110), out=tmp_path, **ONE_DEVICE)
    assert len(stored) > 10
    assert np.diff(stored).max() < 6.5
    times, shares, stages = zip(*shown, strict=True)
    np.testing.assert_allclose(shares, np.array(times) / seen.now, atol=0.04)
    assert {stage for share, stage in zip(shares, stages, strict=True) if share > 0.05} == {
        "Sweeping"
    }


def test_cheap_trials_get_a_larger_block_and_its_digits(seen):
    scenario = costing(seen, 1e-7, 30_000, once=1e-3)
    results, sizes = sweep.run(scenario, **ONE_DEVICE), [x.part.lanes for x in seen.steps]
    assert sizes[0] == 1
    assert sizes[-1] > 100
    xr.testing.assert_equal(results, sweep.run(scenario, block_size=sizes[-1], **ONE_DEVICE))


def test_a_short_sweep_compiles_once(seen):
    sweep.run(costing(seen, 1e-7, 300, once=1e-3), **ONE_DEVICE)
    assert len(seen.steps) == 1


def test_a_block_shrinks_when_later_trials_cost_more(seen):
    def trial(key, streams):
        return {
            "x": seen.spend(jax.random.uniform(key), jnp.where(streams.trials < 900, 2e-3, 0.1))
        }

    sweep.run(Scenario(study=Study(trial), parameters={}, trials=3000), **ONE_DEVICE)
    first, grown, shrunk = (x.part.lanes for x in seen.steps)
    assert first < shrunk < grown
    assert max(x.seconds for x in seen.rounds[-50:]) < 1.5


def spin(turns, x):
    return lax.while_loop(lambda s: s[0] < turns, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, x))[1]


def test_work_that_is_done_once_a_block_does_not_keep_it_small(seen):
    def trial(key, turns):
        return {"x": seen.spend(spin(turns, turns) * jax.random.uniform(key), 0.0, once=3.0)}

    sweep.run(Scenario(study=Study(trial), trials=5000, parameters={"turns": 3}), **ONE_DEVICE)
    assert seen.steps[-1].part.lanes > 100


def first_lanes(trial):
    scenario = Scenario(study=Study(trial), parameters={"turns": 3})
    return make_plan(scenario, {}, DeviceGroup(jax.devices()[:1])).parts[0].lanes


def test_the_trace_says_which_trials_may_start_in_a_full_block():
    def with_x(function):
        return lambda key, turns: {"x": function(turns, jax.random.uniform(key))}

    def simulated(key, turns):
        return {"x": cdi.simulate(key, [9.0, 3.0], turns, trials=10**7).outage.estimate}

    def scheduled(key, turns):
        snr = channel.Nakagami(2.0).sample(key, 20)
        return {"x": csi.gius(snr, turns).sum_rate + csi.lbus(snr, turns).sum_rate}

    full = first_lanes(with_x(jnp.add))
    assert full > 500
    assert first_lanes(scheduled) == first_lanes(with_x(lambda n, x: x * spin(n, n))) == full
    assert first_lanes(with_x(spin)) == first_lanes(simulated) == 1
    assert (
        1 < first_lanes(with_x(lambda _, x: lax.fori_loop(0, 10**8, lambda _, y: y * x, x))) < 100
    )


def test_a_general_search_starts_with_a_few_trials():
    parameters = {"num_users": 20, "mean_snr": 20, "rate": np.linspace(0.1, 2.1, 11)}
    scenario = Scenario(parameters=parameters | {"residual": 0.01})
    assert make_plan(scenario, {}, DeviceGroup(None)).parts[0].lanes <= 24


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_does_not_wait_for_a_call_that_stalls(tmp_path, monkeypatch, number):
    released, ended = threading.Event(), threading.Event()

    def on_host(values, trials):
        if trials.max() >= 40 and not released.is_set():
            os.kill(os.getpid(), number)
            released.wait(120)
            ended.set()
        return values

    def trial(key, streams):
        x = jax.random.uniform(key)
        return {"x": jax.pure_callback(on_host, x, x, streams.trials, vmap_method="expand_dims")}

    monkeypatch.setattr(_run, "_LAST_CALL_SECONDS", 0.1)
    scenario = Scenario(study=Study(trial), parameters={}, trials=100)
    with pytest.raises(sweep.Interrupted):
        sweep.run(scenario, out=tmp_path, **ONE_DEVICE)
    assert not ended.is_set()
    released.set()
    assert 0 < sweep.load(tmp_path).trials <= 40
    resumed = sweep.run(scenario, out=tmp_path, **ONE_DEVICE)
    xr.testing.assert_allclose(resumed, sweep.run(scenario, **ONE_DEVICE), rtol=1e-6)


def _sorts_many(key, shift, size):
    return {"median": jnp.sort(jax.random.uniform(key, (size * 500,)))[250] + shift}


# It holds 500 times the numbers that it says.
GREEDY = Scenario(
    study=Study(_sorts_many, ["size"], width="size"),
    trials=300,
    parameters={"size": 1, "shift": [0, 1, 2]},
)


def with_memory(size):
    statistics = {"bytes_limit": size, "bytes_in_use": 0}
    return mock.patch.object(type(jax.devices()[0]), "memory_stats", return_value=statistics)


@pytest.fixture(scope="module")
def with_plenty():
    return sweep.run(GREEDY, **ONE_DEVICE)


@pytest.mark.parametrize("device", [contextlib.nullcontext, as_on_a_gpu])
def test_a_users_study_is_cut_to_the_memory_that_it_really_takes(
    seen, monkeypatch, with_plenty, device
):
    host = types.SimpleNamespace(available=3 * 2**19)
    monkeypatch.setattr(_devices.psutil, "virtual_memory", lambda: host)
    with device(), with_memory(host.available):
        planned = make_plan(GREEDY, {}, DeviceGroup(ONE_DEVICE["devices"])).parts[0]
        results = sweep.run(GREEDY, **ONE_DEVICE)
    (step,) = seen.steps
    assert step.part.lanes < planned.lanes
    assert host.available / 20 < bytes_needed(step.compiled) < host.available
    xr.testing.assert_allclose(results, with_plenty, rtol=1e-5)


def test_a_trial_that_cannot_fit_is_refused_with_both_sizes(tmp_path):
    large = GREEDY.replace(parameters={"size": 10**5, "shift": 0})
    words = r"one trial at .* does not fit .*needs 0\.[2-9] GB, and 0\.1 GB is free"
    with as_on_a_gpu(), with_memory(10**8), pytest.raises(SweepError, match=words):
        sweep.run(large, out=tmp_path, **ONE_DEVICE)


def failing_above(monkeypatch, seen, lanes):
    call = jax.stages.Compiled.__call__

    def short_of_memory(compiled, *given):
        if seen.steps[-1].part.lanes > lanes and len(seen.rounds) > 0:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(compiled, *given)

    monkeypatch.setattr(jax.stages.Compiled, "__call__", short_of_memory)


def test_a_device_that_runs_out_goes_on_with_a_smaller_block(
    seen, monkeypatch, with_plenty, caplog
):
    failing_above(monkeypatch, seen, 32)
    monkeypatch.setattr("hstc_jax.sweep.engine._pacing._FIRST_CALL_SECONDS", 0)
    results = sweep.run(GREEDY, block_size=64, **ONE_DEVICE)
    assert [x.part.lanes for x in seen.steps] == [64, 32]
    assert "a block of 64 trials does not fit" in caplog.text
    xr.testing.assert_allclose(results, with_plenty, rtol=1e-5)


def test_a_device_that_always_runs_out_ends_the_sweep_with_its_trials_kept(
    seen, monkeypatch, tmp_path
):
    failing_above(monkeypatch, seen, 0)
    monkeypatch.setattr("hstc_jax.sweep.engine._pacing._FIRST_CALL_SECONDS", 0)
    with pytest.raises(SweepError, match="does not fit"):
        sweep.run(GREEDY, out=tmp_path, block_size=2, checkpoint_seconds=0, **ONE_DEVICE)
    with np.load(tmp_path / "checkpoint.npz") as stored:
        assert stored["trials"].max() == 2


def test_running_out_while_preparing_is_one_line():
    def prepare(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory\nand a long table")

    with pytest.raises(SweepError, match=r"^prepare does not fit in the device's memory [^\n]*$"):
        sweep.run(Scenario(study=Study(lambda key: {"x": 0}, prepare=prepare), parameters={}))


def test_on_an_accelerator_stop_does_work_in_proportion_to_the_trials_counted(seen):
    stop = {"relative": 0.05, "metrics": ["outage"]}
    scenario = own_study.scenario(threshold=[0.3, 1], trials=10**9, stop=stop)
    expected, seen.lanes = sweep.run(scenario, **ONE_DEVICE), 0
    with as_on_a_gpu():
        results = sweep.run(scenario, **ONE_DEVICE)
    assert seen.lanes < 3 * results.trials.sum()
    xr.testing.assert_allclose(results, expected, rtol=1e-5)


def test_on_an_accelerator_a_long_stop_gets_longer_blocks(seen):
    def trial(key):
        return {"x": seen.spend(jax.random.uniform(key), 1e-8, once=0.01)}

    scenario = Scenario(
        study=Study(trial), parameters={}, trials=10**9, stop={"relative": 1e-3, "min_trials": 8}
    )
    with as_on_a_gpu():
        trials = int(sweep.run(scenario, **ONE_DEVICE).trials)
    assert seen.steps[-1].part.lanes > 1000
    assert len(seen.steps) <= 6
    assert 10**6 < trials < seen.lanes < 1.5 * trials


@pytest.mark.parametrize("points", [5, 5000])
def test_points_that_take_turns_in_batches_each_get_their_own_sums(points):
    scenario = own_study.scenario(
        threshold=np.linspace(0.1, 3, points),
        trials=70,
        histograms={"level": {"start": 0, "stop": 4, "bins": 4}},
    )
    expected = sweep.run(scenario, devices=jax.devices()[:2])
    with as_on_a_gpu(), mock.patch("hstc_jax.sweep.engine._sizing._FULL_LANES", 128):
        results = sweep.run(scenario, devices=jax.devices()[:2])
    xr.testing.assert_allclose(results, expected, rtol=1e-5)
    draws = sweep.replay(scenario, range(70), threshold=0.1).draws
    below = draws.sum(0 if draws.shape[0] == 2 else 1)[:, None] < results.threshold.values
    np.testing.assert_allclose(results.outage.sel(scheduler="sum"), below.mean(0))


def test_a_given_block_is_all_that_an_accelerator_works_on():
    with as_on_a_gpu():
        for block in (2**20, 2**19, 100):
            scenario = own_study.scenario(trials=2 * 10**6)
            assert make_plan(scenario, {}, DeviceGroup(None), block).parts[0].lanes == block


def test_an_array_functions_block_follows_the_devices_memory():
    def block_on(gigabytes):
        with as_on_a_gpu(), with_memory(int(gigabytes * 1e9)):
            return blocks.block_size(80)

    assert block_on(1.5) < block_on(11.9) < block_on(63.8)
    assert all(16 * 8 * 80 * block_on(x) <= x * 1e9 for x in (1.5, 11.9, 63.8))


@pytest.mark.slow
def test_a_trial_that_simulates_draws_the_same_on_every_device():
    def trial(key):
        return {"x": cdi.simulate(key, [9.0, 3.0], 0.5, trials=200_000).outage.events}

    scenario = Scenario(study=Study(trial), parameters={}, trials=2)
    with as_on_a_gpu():
        results = sweep.run(scenario, **ONE_DEVICE)
    assert abs(results.x - sweep.run(scenario, **ONE_DEVICE).x) <= 1
