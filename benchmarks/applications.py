"""The learning environment, and the readers and the command line on a long trace."""

import functools
import io
import operator
import os
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from scipy import stats

from benchmarks import worker
from benchmarks.harness import OURS, Bench, close, peer, race, renamed, table
from benchmarks.peers import numpy_env
from hstc_jax import learn

_SIDE_BY_SIDE, _VECTOR = 992, 64
_COMMAND_TURNS = 2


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


def _through_gymnasium(name: str, steps: int, num_envs: int | None = None) -> float:
    """The mean reward of so many steps, which take the first user who is allowed."""
    env = _adapter(name, num_envs)
    info, earned = env.reset(seed=0)[1], 0.0
    for _ in range(steps // (num_envs or 1)):
        _, reward, ended, _, info = env.step(info["action_mask"].argmax(-1))
        earned += np.sum(reward)
        if num_envs is None and ended:
            info = env.reset()[1]
    return earned / steps


@functools.cache
def _adapter(name: str, num_envs: int | None) -> Any:
    import gymnasium

    named = f"hstc_jax.learn.gymnasium_envs:hstc_jax/{name}-v0"
    short = {"num_slots": 5} if name == "Fair" else {}  # so that a vector plays whole episodes
    if num_envs:
        return gymnasium.make_vec(named, num_envs, **short)
    return gymnasium.make(named, **short).unwrapped


def adapter(bench: Bench) -> Iterator[Any]:
    """Steps through Gymnasium, with their resets. A vector spends a step on each reset."""
    steps = _VECTOR * bench.size(160)
    for name in ("Slot", "Stale", "Fair", "System"):
        ours = bench.only(OURS)
        contenders = (ours if name == "System" else bench).called(_through_gymnasium, name, steps)
        vector = ours.called(_through_gymnasium, name, steps, _VECTOR)
        contenders |= renamed(vector, f"a vector of {_VECTOR}")
        yield race(f"{steps:,} steps of hstc_jax/{name}-v0", contenders, close(0.3), seconds=8)


def long_trace(bench: Bench) -> Iterator[Any]:
    """The command in a running process, and then whole, with its compiled code already cached."""
    slots = bench.size(50_000)
    decibels = (10 * np.log10(np.random.default_rng(0).exponential(20, (slots, 20)))).round(2)
    task, by_columns = f"hstc schedule, {decibels.size:,} values", "a column for each user"
    with tempfile.TemporaryDirectory() as folder:
        long, wide = Path(folder) / "long.csv", Path(folder) / "wide.csv"
        by_user = pd.DataFrame(decibels).rename_axis(index="slot", columns="user")
        by_user = by_user.add_prefix("u")
        by_user.stack().rename("snr_db").to_csv(long)
        by_user.to_csv(wide)
        for form in ("csv", "json", "table"):
            flags = ["--rate=0.9", f"--format={form}"]
            rows, columns = (long, *flags), (wide, *flags, "--column=snr_db=u*")
            contenders = bench.called(_schedule, *rows)
            contenders |= renamed(bench.only(OURS).called(_schedule, *columns), by_columns)
            yield race(f"{task}, as {form}, without start-up", contenders, operator.eq)

            runs = {label: (tree, *rows) for label, tree in bench.trees.items()}
            runs[f"{OURS}, {by_columns}"] = (bench.trees[OURS], *columns)
            turns = [
                {
                    label: worker.run_command(tree, Path(folder), "schedule", *given)
                    for label, (tree, *given) in runs.items()
                }
                for _ in range(_COMMAND_TURNS)
            ]
            best = {label: min((x[label] for x in turns), key=lambda x: x["ms"]) for label in runs}
            yield table(f"{task}, as {form}", best)


def long_table(bench: Bench) -> Iterator[Any]:
    """Reading alone, from each kind of file."""
    slots, rng = bench.size(50_000), np.random.default_rng(0)
    decibels = (10 * np.log10(rng.exponential(20, (slots, 20)))).round(2)
    by_user = pd.DataFrame(decibels).rename_axis(index="slot", columns="user").add_prefix("u")
    rows = by_user.stack().rename("snr_db").reset_index()
    writers = {
        "rows.csv": functools.partial(rows.to_csv, index=False),
        "records.json": functools.partial(rows.to_json, orient="records"),
        "columns.json": rows.to_json,
        "matrix.npz": functools.partial(np.savez, snr_db=decibels),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, write in writers.items():
            write(path := Path(folder) / name)
            yield race(f"{len(rows):,} values in {name}", bench.called(_read, path), close(1e-12))


def _read(path: Path) -> float:
    from hstc_jax import files

    with redirect_stderr(io.StringIO()):
        return files.read_slots(path).snr.mean()


def _schedule(path: Path, *flags: str) -> int:
    """A checksum of what the command prints."""
    from hstc_jax.cli import main

    os.environ["XDG_CACHE_HOME"] = str(path.parent)
    sys.argv = ["hstc", "schedule", str(path), *flags]
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
        try:
            main()
        except SystemExit as ending:
            if ending.code:
                raise
    return zlib.crc32(printed.getvalue().encode())
