"""Work through a plan's trials in calls of about a second, between which a sweep can stop."""

import time
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled

from hstc_jax._compiler import CPU_OPTIONS
from hstc_jax._platform import on_cpu
from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._estimates import next_look, precise_enough
from hstc_jax.sweep._keys import TrialKeys
from hstc_jax.sweep._plan import Part, Plan
from hstc_jax.sweep._tally import Tally
from hstc_jax.sweep._team import Team

_CALL_SECONDS = 1.0
_MOST_GROWTH = 16
_COMPILERS = 4


def remaining(plan: Plan, tally: Tally) -> np.ndarray:
    """The trials that each grid point may still need."""
    return np.where(tally.converged, 0, plan.scenario.trials - tally.trials)


def compile_steps(plan: Plan, team: Team) -> list[Compiled]:
    """Each shape compiles while the next is traced. Tracing needs this thread's JAX settings."""
    with ThreadPoolExecutor(_COMPILERS) as pool:
        jobs = []
        for part in plan.parts:
            lowered = part.traced(team).lower()
            jobs.append(pool.submit(lowered.compile, CPU_OPTIONS if on_cpu() else None))
            if team.spans_processes:  # keep the processes in step
                jobs[-1].result()
        return [job.result() for job in jobs]


def work_through(plan: Plan, tally: Tally, team: Team) -> Iterator[None]:
    """Fill in `tally`, yielding after each call. Shapes take turns, so that all get trials."""
    blocks = [1] * len(plan.parts)
    steps = compile_steps(plan, team) if remaining(plan, tally).any() else []
    with ThreadPoolExecutor(team.threads) as pool:
        while remaining(plan, tally).any():
            for index, part in enumerate(plan.parts):
                if not remaining(plan, tally)[part.rows].any():
                    continue
                began = time.perf_counter()
                _advance(plan, part, steps[index], tally, team, pool, blocks[index])
                growth = min(_CALL_SECONDS / (time.perf_counter() - began), _MOST_GROWTH)
                wanted = min(int(blocks[index] * growth), part.layout.blocks)
                blocks[index] = int(team.gather(max(wanted, 1)).min())
                yield


def _advance(
    plan: Plan,
    part: Part,
    compiled: Compiled,
    tally: Tally,
    team: Team,
    pool: Executor,
    blocks: int,
) -> None:
    """Up to `blocks` blocks for each thread on each device."""
    scenario, block_size = plan.scenario, part.layout.block_size
    active = ~tally.converged[part.rows]
    rows = part.rows[active]
    start, stride = int(tally.trials[rows[0]]), block_size * team.mesh.size
    look = next_look(scenario.stop, start) if scenario.stop else scenario.trials + 1
    stop = min(start + blocks * stride * team.threads, look, scenario.trials)
    blocks = -(-(stop - start) // (stride * team.threads))

    def call(first: int) -> np.ndarray:
        span = map(np.uint32, (scenario.seed, first, min(first + blocks * stride, stop)))
        with jax.enable_x64(scenario.precision == "float64"):  # a thread has its own settings
            found = team.fetch(compiled(part.points, active, *span))
        sums = np.stack([found[column][:, :blocks] for column in plan.columns], -2)
        return sums.swapaxes(0, 1).reshape(-1, *sums.shape[2:])

    each = pool.map if team.threads > 1 else map
    sizes = np.minimum(stop - np.arange(start, stop, block_size), block_size)
    sums = np.concatenate(list(each(call, range(start, stop, blocks * stride))))[
        : len(sizes), active
    ]

    for block, row, column, _ in np.argwhere(~np.isfinite(sums))[:1]:
        scheduler, metric = plan.columns[column]
        trials = jnp.arange(sizes[block], dtype=jnp.uint32) + np.uint32(start + block * block_size)
        point = jax.tree.map(itemgetter(np.flatnonzero(active)[row]), part.points)
        cause = part.layout.experiment.explain(
            scheduler, TrialKeys(jnp.uint32(scenario.seed), trials), jax.device_put(point)
        ) or (f"a draw is past that scheduler's limit, or past the range of {scenario.precision}")
        place = plan.describe(rows[row])
        raise SweepError(f"scheduler {scheduler!r} gave no finite {metric} at {place}: {cause}")
    tally.add(rows, sizes, sums)
    if stop == look:
        tally.converged[rows] = precise_enough(plan, tally)[rows]
