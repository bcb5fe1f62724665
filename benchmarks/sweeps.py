"""Whole sweeps, with their sampling, and how cost grows with size."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jax
import numpy as np

from benchmarks.harness import OURS, on_one_device, peak_resident_mb, peer, race, seconds_of
from hstc_jax import cdi, csi, sweep

RATES = np.linspace(0.5, 3, 16)
SIZES = (20, 40)


def scenario(trials: int) -> sweep.Scenario:
    parameters = {"num_users": SIZES, "rate": RATES, "mean_snr": 20}
    return sweep.Scenario(trials=trials, schedulers=["gius"], parameters=parameters)


def whole_sweep(scale: float) -> Iterator[Any]:
    from benchmarks.peers import numba_csi, numpy_csi  # kept out of the memory measurements

    trials = int(200_000 * scale)
    sinrs = np.array([numpy_csi.target_sinr(rate) for rate in RATES])

    def ours(devices: Any) -> np.ndarray:
        return sweep.run(scenario(trials), devices=devices)["sum_rate"].values[..., 0]

    def with_numpy(kernel: Any, prepare: Any) -> np.ndarray:
        return np.array([numpy_csi.sweep(kernel, prepare, n, RATES, trials)[:, 0] for n in SIZES])

    contenders = {
        OURS: peer(ours, jax.devices()),
        f"{OURS}, one device": peer(ours, jax.devices()[:1]),
        "NumPy": peer(with_numpy, numpy_csi.gius_sorted, numpy_csi.ascending),
        "NumPy, our search": peer(with_numpy, numpy_csi.gius_unsorted, numpy_csi.transposed),
        "Numba": peer(lambda: np.array([numba_csi.sweep(n, sinrs, trials)[:, 0] for n in SIZES])),
    }
    # The draws differ, and one sum rate has a standard deviation below 1.
    rows = race("GIUS sweep", contenders, lambda a, b: np.abs(a - b).max() < 4 / trials**0.5)
    yield [row | {"peak_mb": np.nan} if OURS in row["contender"] else row for row in rows]


def _in_a_new_process(*arguments: Any) -> dict[str, float]:
    command = [sys.executable, "-m", __name__, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def more_trials(scale: float) -> Iterator[Any]:
    """Each size gets a process of its own, whose whole peak memory is reported."""
    if jax.default_backend() != "cpu":  # this process holds the accelerator
        found = {n: _measure(scenario(int(n * scale))) for n in (200_000, 2_000_000)}
    else:
        found = {n: _in_a_new_process(int(n * scale)) for n in (200_000, 2_000_000)}
    names = {"task": "Sweep against trials"}
    yield [
        names
        | {"contender": f"{int(n * scale):,}", "ratio": row["ms"] / found[200_000]["ms"]}
        | row
        for n, row in found.items()
    ]


def compilation(scale: float) -> Iterator[Any]:
    jax.clear_caches()
    example = resources.files("hstc_jax.sweep") / "examples" / "sum_rate.toml"
    found = _measure(sweep.Scenario.from_file(str(example)).replace(trials=int(5000 * scale)))
    yield [
        {"task": "The default sweep", "contender": OURS, "ratio": 1.0} | found | {"peak_mb": np.nan}
    ]


def more_users(scale: float) -> Iterator[Any]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for name, scheduler in (("GIUS", csi.gius), ("LBUS", csi.lbus)):
        shapes = [(int(10_000 * scale), 100), (int(10_000 * scale), 1000), (1, 10_000)]
        contenders = {
            f"{users:,} users, {draws:,} draws": on_one_device(
                scheduler, rng.exponential(20, (draws, users)).astype(np.float32), 0.9
            )
            for draws, users in shapes
        }
        yield race(f"{name} against users", contenders, None)
    selectors = {
        "AOIUS": lambda m: cdi.aoius(key, m, 0.02, 10),
        "select": lambda m: cdi.select(m, 0.02, 10),
    }
    for name, selector in selectors.items():
        contenders = {
            f"{size:,} groups": on_one_device(selector, rng.uniform(0.01, 200, size).astype("f4"))
            for size in (5000, 50_000)
        }
        yield race(f"{name} against groups, K = 10", contenders, None)


def _measure(chosen: sweep.Scenario) -> dict[str, float]:
    first, *later = (seconds_of(lambda: sweep.run(chosen))[0] for _ in range(4))
    host = 1e6 * peak_resident_mb(os.getpid())
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", host)
    return {"ms": 1000 * min(later), "compile_s": first - min(later), "peak_mb": peak / 1e6}


if __name__ == "__main__":
    print(json.dumps(_measure(scenario(int(sys.argv[1])))))
