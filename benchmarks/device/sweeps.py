"""The `hstc sweep` command: both examples, and a large sweep that is killed and resumed.

This process never starts JAX, so each command has the device to itself.
"""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from benchmarks import worker
from benchmarks.device.judging import SIGMAS, require, within_noise
from benchmarks.peers import numpy_csi
from hstc_jax import sweep

_EXAMPLES = worker.ROOT / "hstc_jax" / "sweep" / "examples"
_MOST_TRIALS = 2_000_000_000
_RATES = np.linspace(0.5, 3, 64)  # so many that no device ends before it is killed
_LARGE = f"""schedulers = ["gius", "lbus"]
[parameters]
num_users = 20
rate = {_RATES.tolist()}
mean_snr = 20
"""
_ORACLE_TRIALS = 20_000


@contextlib.contextmanager
def _command(
    scenario: Path, out: Path, *options: Any, **settings: str
) -> Iterator[subprocess.Popen[str]]:
    """Commands whose folders lie side by side share their compiled code."""
    words = [sys.executable, "-m", "hstc_jax", "sweep", scenario, "--out", out, *options]
    settings = os.environ | {"XDG_CACHE_HOME": str(out.parent)} | settings
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, words)), env=settings, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def _last(remarks: str) -> str:
    return remarks.strip().rpartition("\n")[2]


def _finished(scenario: Path, out: Path, *options: Any, **settings: str) -> xr.Dataset:
    with _command(scenario, out, *options, **settings) as child:
        remarks = child.communicate()[1]
    require(child.returncode == 0, f"it ended with status {child.returncode}: {_last(remarks)}")
    return sweep.load(out)


def _same(found: xr.Dataset, expected: xr.Dataset, noise: float, whose: str) -> None:
    """To rounding, and to this share of a standard error for the trials that rounding turns."""
    for name in (x for x in expected.data_vars if f"{x}_stderr" in expected):
        allowed = 1e-5 * abs(expected[name]) + noise * expected[f"{name}_stderr"]
        agrees = (abs(found[name] - expected[name]) <= allowed) | expected[name].isnull()
        require(agrees, f"{name} differs from {whose}")


def _against_numpy(results: xr.Dataset, users: int) -> str:
    rates, ours = results["rate"].values, results.sel(scheduler="gius")
    mean, square = numpy_csi.sweep(numpy_csi.gius_sorted, users, rates, _ORACLE_TRIALS).T
    stderr = np.hypot(ours["sum_rate_stderr"], np.sqrt((square - mean**2) / _ORACLE_TRIALS))
    return within_noise(ours["sum_rate"].values, mean, stderr.values)


def _example(study: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        began, scenario = time.perf_counter(), _EXAMPLES / f"{study}.toml"
        found = _finished(scenario, Path(folder, "device"))
        words = f"{time.perf_counter() - began:.1f} s from a cold start, on {found.attrs['device']}"
        if not found.attrs["device"].endswith("cpu"):
            on_cpu = _finished(scenario, Path(folder, "cpu"), JAX_PLATFORMS="cpu")
            _same(found, on_cpu, 0.5, "the CPU's")
    if study == "sum_rate":
        return f"{words}; {_against_numpy(found.sel(num_users=20), 20)}"
    found = found.sel(scheduler="select")
    gap = abs(found["outage"] - found["simulated_outage"]) / found["simulated_outage_stderr"]
    require(gap <= SIGMAS, "the simulated outage is not Theorem 2's")
    return f"{words}; its simulation agrees with Theorem 2"


def _stored_trials(out: Path) -> np.ndarray:
    with contextlib.suppress(FileNotFoundError), np.load(out / "checkpoint.npz") as stored:
        return stored["trials"]
    return np.zeros(1, int)


def _stopped(scenario: Path, out: Path, number: int) -> float:
    """Signal it once it has stored a second of new work. Gives the seconds that it took to end."""
    before, options = (
        _stored_trials(out).max(),
        ("--trials", _MOST_TRIALS, "--checkpoint-seconds", 0),
    )
    with _command(scenario, out, *options) as child:
        while _stored_trials(out).min() <= before:
            if child.poll() is not None:
                raise AssertionError(f"it ended early: {_last(child.stderr.read())}")
            time.sleep(0.05)
        time.sleep(1)
        child.send_signal(number)
        began = time.perf_counter()
        child.communicate()
    require(abs(child.returncode) % 128 == number, f"it ended with status {child.returncode}")
    return time.perf_counter() - began


def _killed_and_resumed() -> str:
    with tempfile.TemporaryDirectory() as folder:
        scenario, out = Path(folder, "large.toml"), Path(folder, "stopped")
        scenario.write_text(_LARGE)
        _stopped(scenario, out, signal.SIGKILL)
        kept = _stored_trials(out)
        seconds = _stopped(scenario, out, signal.SIGTERM)
        require(seconds < 5, f"it took {seconds:.1f} s to end after SIGTERM")
        require(sweep.load(out)["trials"].min() > kept.max(), "its trials were not kept")
        trials = int(_stored_trials(out).max()) + 12_345
        resumed = _finished(scenario, out, "--trials", trials)
        _same(
            resumed, _finished(scenario, Path(folder, "whole"), "--trials", trials), 0, "one run's"
        )
    return (
        f"SIGKILL kept {kept.min():,} trials, SIGTERM ended it in {seconds:.1f} s, and all "
        f"{trials:,} equal one run's; {_against_numpy(resumed, 20)}"
    )


CHECKS = {
    "the sum-rate example": partial(_example, "sum_rate"),
    "the outage example": partial(_example, "outage"),
    "killed and resumed": _killed_and_resumed,
}
