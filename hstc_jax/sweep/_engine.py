"""Work through a plan's trials in calls of about a second, between which a sweep can stop."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._estimates import next_look, precise_enough
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._plan import Part, Plan
from hstc_jax.sweep._step import blocks_a_call, step
from hstc_jax.sweep._tally import Tally
from hstc_jax.sweep._team import Team

_CALL_SECONDS = 1.0
_MOST_GROWTH = 16
_COMPILERS = 4


def remaining(plan: Plan, tally: Tally) -> np.ndarray:
    """The trials that each grid point may still need."""
    return np.where(tally.converged, 0, plan.scenario.trials - tally.trials)


def compile_steps(plan: Plan, team: Team, block_sizes: list[int]) -> list[Compiled]:
    """Each shape compiles while the next is traced. Tracing needs this thread's JAX settings."""
    span = [np.uint32(0)] * 3
    with ThreadPoolExecutor(_COMPILERS) as pool:
        jobs = []
        for part, size in zip(plan.parts, block_sizes, strict=True):
            active = np.ones(len(part.rows), bool)
            lowered = step.lower(plan.layout(part, size), team.mesh, part.points, active, *span)
            jobs.append(pool.submit(lowered.compile))
            if team.spans_processes:  # keep the processes in step
                jobs[-1].result()
        return [job.result() for job in jobs]


def work_through(plan: Plan, tally: Tally, team: Team, block_size: int | None) -> Iterator[None]:
    """Fill in `tally`, yielding after each call. Shapes take turns, so that all get trials."""
    itemsize, trials = np.dtype(plan.scenario.precision).itemsize, plan.scenario.trials
    sizes = [
        block_size or team.default_block_size(part.experiment.width, itemsize, trials)
        for part in plan.parts
    ]
    blocks = [1] * len(plan.parts)
    steps = compile_steps(plan, team, sizes) if remaining(plan, tally).any() else []
    while remaining(plan, tally).any():
        for index, part in enumerate(plan.parts):
            if not remaining(plan, tally)[part.rows].any():
                continue
            began = time.perf_counter()
            _advance(plan, part, steps[index], tally, team, sizes[index], blocks[index])
            growth = min(_CALL_SECONDS / (time.perf_counter() - began), _MOST_GROWTH)
            wanted = min(
                int(blocks[index] * growth), blocks_a_call(len(part.rows), len(plan.columns))
            )
            blocks[index] = int(team.gather(max(wanted, 1)).min())
            yield


def _advance(
    plan: Plan,
    part: Part,
    compiled: Compiled,
    tally: Tally,
    team: Team,
    block_size: int,
    blocks: int,
) -> None:
    scenario = plan.scenario
    active = ~tally.converged[part.rows]
    rows = part.rows[active]
    start = int(tally.trials[rows[0]])
    look = next_look(scenario.stop, start) if scenario.stop else scenario.trials + 1
    stop = min(start + blocks * block_size * team.mesh.size, look, scenario.trials)

    span = np.uint32(scenario.seed), np.uint32(start), np.uint32(stop)
    sums = team.fetch(compiled(part.points, active, *span))
    sizes = np.minimum(stop - np.arange(start, stop, block_size), block_size)
    sums = sums[:, :blocks].swapaxes(0, 1).reshape(-1, *sums.shape[2:])[: len(sizes), active]

    for block, row, column, _ in np.argwhere(~np.isfinite(sums))[:1]:
        scheduler, metric = plan.columns[column]
        trials = jnp.arange(sizes[block], dtype=jnp.uint32) + np.uint32(start + block * block_size)
        point = jax.tree.map(itemgetter(np.flatnonzero(active)[row]), part.points)
        cause = part.experiment.explain(
            scheduler, TrialKeys(jnp.uint32(scenario.seed), trials), jax.device_put(point)
        ) or (f"a draw is past that scheduler's limit, or past the range of {scenario.precision}")
        place = plan.describe(rows[row])
        raise SweepError(f"scheduler {scheduler!r} gave no finite {metric} at {place}: {cause}")
    tally.add(rows, sizes, sums)
    if stop == look:
        tally.converged[rows] = precise_enough(plan, tally)[rows]
