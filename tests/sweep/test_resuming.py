import errno
import fcntl
import multiprocessing
import os
import shutil
import signal
import threading
import time

import filelock
import jax
import numpy as np
import pytest
import xarray as xr

from hstc_jax import sweep
from hstc_jax.sweep import Scenario, SweepError, _run
from hstc_jax.sweep.store import _folder
from tests.sweep import killed_run

SMALL = Scenario(
    trials=1000, schedulers=["tdma"], parameters={"num_users": 3, "rate": [1, 2], "mean_snr": 20}
)
OPTIONS = {"devices": jax.devices()[:1], "block_size": 100}


@pytest.fixture(scope="module")
def finished_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    sweep.run(SMALL, out=folder, **OPTIONS)
    return folder


@pytest.fixture
def finished(finished_once, tmp_path, monkeypatch):
    monkeypatch.setattr(_folder, "save_figures", lambda *_: None)
    return shutil.copytree(finished_once, tmp_path / "copy")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".lock"}


def test_raising_trials_extends_a_finished_run(finished, monkeypatch):
    longer = SMALL.replace(trials=2050)
    xr.testing.assert_equal(
        sweep.run(longer, out=finished, **OPTIONS), sweep.run(longer, **OPTIONS)
    )
    monkeypatch.setattr(
        "hstc_jax.sweep.engine._work.compile_steps", lambda *_: pytest.fail("work was repeated")
    )
    assert sweep.run(longer, out=finished, **OPTIONS).attrs["status"] == "complete"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_does_not_wait_for_the_compiler(finished, monkeypatch, number):
    released, ended = threading.Event(), threading.Event()

    def stalled(_):
        os.kill(os.getpid(), number)
        released.wait(120)
        ended.set()

    stored = {path: path.read_bytes() for path in finished.glob("[!.]*")}
    monkeypatch.setattr(jax.stages.Lowered, "compile", stalled)
    with pytest.raises(sweep.Interrupted) as caught:
        sweep.run(SMALL.replace(trials=5000), out=finished, **OPTIONS)
    assert not ended.is_set()
    released.set()
    assert (caught.value.signal_number, caught.value.results.attrs["status"]) == (number, "partial")
    assert {path: path.read_bytes() for path in finished.glob("[!.]*")} == stored


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_partial_results_that_resume(finished, monkeypatch, number):
    work_through, handler = _run.work_through, signal.getsignal(number)

    def signalled(*arguments):
        for _ in work_through(*arguments):
            signal.raise_signal(number)
            yield

    longer = SMALL.replace(trials=5000)
    with monkeypatch.context() as patch, pytest.raises(sweep.Interrupted) as caught:  # noqa: PT012
        patch.setattr(_run, "work_through", signalled)
        patch.setattr("hstc_jax.sweep.engine._devices.usable_cores", lambda: 1)
        patch.setattr("hstc_jax.sweep.engine._pacing.CALL_SECONDS", 0)  # one block at one point
        sweep.run(longer, out=finished, **OPTIONS)
    partial = sweep.load(finished)
    xr.testing.assert_identical(partial, caught.value.results)
    assert (partial.attrs["status"], caught.value.signal_number) == ("partial", number)
    assert partial.stopped_by.values.tolist() == ["interrupt"] * 2
    assert partial.trials.values.tolist() == [1100, 1000]
    assert "Partial results" in sweep.plot(partial).get_suptitle()
    assert signal.getsignal(number) == handler
    xr.testing.assert_equal(
        sweep.run(longer, out=finished, **OPTIONS), sweep.run(longer, **OPTIONS)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed differs"),
        ({"parameters": SMALL.parameters | {"rate": [1, 3]}}, "rate differs"),
        ({"schedulers": ["opportunistic"]}, "schedulers differs"),
        ({"parameters": SMALL.parameters | {"relay_snr": 9}}, "relay_snr differs"),
        ({"trials": 10}, "already holds 1,000 trials"),
    ],
)
def test_another_scenario_does_not_overwrite(finished, changes, message):
    before, other = contents(finished), SMALL.replace(**changes)
    with pytest.raises(SweepError, match=message):
        sweep.run(other, out=finished, **OPTIONS)
    assert contents(finished) == before


def test_another_scenario_overwrites_if_told_to(finished):
    other = SMALL.replace(seed=1, trials=10, parameters=SMALL.parameters | {"rate": [1, 3]})
    results = sweep.run(other, out=finished, overwrite=True, **OPTIONS)
    xr.testing.assert_identical(sweep.load(finished), results)


def test_a_damaged_checkpoint_is_never_misread(finished):
    path, expected = finished / "checkpoint.npz", sweep.load(finished)
    whole, refused = path.read_bytes(), 0
    flips = [whole[:i] + bytes([whole[i] ^ 16]) + whole[i + 1 :] for i in range(0, len(whole), 53)]
    for damaged in [b"", whole[:-9], whole[:200], *flips]:
        path.write_bytes(damaged)
        try:
            xr.testing.assert_identical(sweep.run(SMALL, out=finished, **OPTIONS), expected)
        except SweepError as error:
            refused += "is damaged" in str(error) and path.read_bytes() == damaged
    assert refused > len(flips) / 2


def test_a_second_run_in_the_same_folder_is_refused(finished):
    with filelock.FileLock(finished / ".lock"), pytest.raises(SweepError, match="another sweep"):
        sweep.run(SMALL, out=finished, overwrite=True, **OPTIONS)
    assert sweep.load(finished).attrs["status"] == "complete"


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_failing_disk_leaves_earlier_data_whole(finished, monkeypatch, number):
    def fail(_):
        raise OSError(number, os.strerror(number))

    before = contents(finished)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(SweepError, match=f"checkpoint.npz: {os.strerror(number)}"):
        sweep.run(SMALL.replace(trials=2000), out=finished, **OPTIONS)
    assert contents(finished) == before


@pytest.mark.slow
def test_twenty_kills_end_in_the_uninterrupted_result(tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([killed_run.__name__])
    rng, progress = np.random.default_rng(0), []
    for _ in range(20):
        working = context.Event()
        child = context.Process(target=killed_run.slowly, args=(tmp_path, working))
        child.start()
        assert working.wait(120)
        time.sleep(rng.uniform(0, 0.05))
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        if (tmp_path / "checkpoint.npz").exists():
            with np.load(tmp_path / "checkpoint.npz") as stored:
                progress.append(int(stored["trials"].max()))
    assert progress == sorted(progress)
    assert len(set(progress)) > 5
    resumed = sweep.run(killed_run.SCENARIO, out=tmp_path, **OPTIONS)
    xr.testing.assert_allclose(resumed, sweep.run(killed_run.SCENARIO, **OPTIONS), rtol=1e-9)


def test_a_newer_format_asks_for_an_upgrade(finished):
    sweep.load(finished).assign_attrs(format_version=99).to_netcdf(finished / "new.nc")
    with pytest.raises(SweepError, match=r"format 99.*upgrade"):
        sweep.load(finished / "new.nc")


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_does_not_stop_a_sweep(finished, monkeypatch, caplog, number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    (finished / ".lock").write_text("4242\nanother-host\n")  # as a killed run left it
    monkeypatch.setattr(fcntl, "flock", fail)
    assert sweep.run(SMALL.replace(trials=1200), out=finished, **OPTIONS).trials.min() == 1200
    assert "cannot be locked" in caplog.text


def test_a_resumed_run_says_from_where_and_clears_drafts(finished, caplog):
    draft = finished / ".checkpoint.npz.0a1b2c3d.draft"
    draft.touch()
    sweep.run(SMALL.replace(trials=1200), out=finished, **OPTIONS)
    sweep.run(SMALL, out=finished, overwrite=True, **OPTIONS)
    assert caplog.messages == [f"Resumed from {finished}/checkpoint.npz, at 1,000 of 1,200 trials"]
    assert not draft.exists()
