"""The learning environment, and the command line on a long trace."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from scipy import stats

from benchmarks import worker
from benchmarks.harness import Bench, peer, race, table
from benchmarks.peers import numpy_env
from hstc_jax import learn

_SIDE_BY_SIDE = 992


def _play(seeds: jax.Array) -> jax.Array:
    """Whole episodes with their resets. Steps taken after an episode's end count as waste."""
    env, keys = learn.SlotEnv(20, 0.9, 20.0), jax.vmap(jax.random.key)(seeds)

    def act(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        obs, state, returns = carry
        users = jnp.arange(env.num_users)[None]
        actions = jnp.where(obs.action_mask, users, env.num_users).min(-1)
        obs, state, rewards, *_ = jax.vmap(env.step, (None, 0, 0))(
            jax.random.key(0), state, actions
        )
        return obs, state, returns + rewards

    def batch(keys: jax.Array) -> jax.Array:
        start = (*jax.vmap(env.reset)(keys), jnp.zeros(len(keys)))
        return lax.while_loop(lambda carry: carry[0].remaining.max() > 0, act, start)[2]

    width = _SIDE_BY_SIDE if jax.default_backend() == "cpu" else len(keys)
    return lax.map(batch, keys.reshape(-1, width)).ravel()


def environment(bench: Bench) -> Iterator[Any]:
    episodes = _SIDE_BY_SIDE * bench.size(40)
    contenders = bench.compiled(_play, np.arange(episodes, dtype=np.uint32))
    plain = numpy_env.SlotEnv(20, 0.9, 20.0)
    contenders["NumPy, one at a time"] = peer(numpy_env.play, plain, episodes)
    task = f"SlotEnv, N = 20, {episodes:,} episodes"
    yield race(task, contenders, lambda a, b: stats.ks_2samp(a, b).pvalue > 1e-3)


def long_trace(bench: Bench) -> Iterator[Any]:
    """The whole command, start-up included, with its compiled code already cached."""
    rng, found = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (bench.size(100_000), bench.size(1_000_000)):
            slot, user = np.divmod(np.arange(size), 20)
            decibels = (10 * np.log10(rng.exponential(20, size))).round(2)
            path = Path(folder) / "trace.csv"
            pd.DataFrame({"slot": slot, "user": user, "snr_db": decibels}).to_csv(path, index=False)
            for label, tree in bench.trees.items():
                _run_command(path, tree)
                found[f"{label}, {size:,} rows"] = _run_command(path, tree)
    yield table("hstc schedule", found)


def _run_command(path: Path, tree: Path) -> dict[str, float]:
    command = [
        sys.executable,
        "-m",
        "hstc_jax",
        "schedule",
        str(path),
        "--rate=0.9",
        "--format=csv",
    ]
    environment = worker.environment(tree, JAX_PLATFORMS="cpu", XDG_CACHE_HOME=path.parent)
    began = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment)
    peak = 0.0
    while child.poll() is None:
        peak = max(peak, worker.peak_resident_mb(child.pid))
        time.sleep(0.02)
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return {"ms": 1000 * (time.perf_counter() - began), "memory_mb": peak or np.nan}
