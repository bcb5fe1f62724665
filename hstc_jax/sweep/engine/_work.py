"""Work through a plan's trials in calls of about a second, between which a sweep can stop."""

import atexit
import contextlib
import dataclasses
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled, Lowered

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.engine._columns import Column, columns_of
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._estimates import next_look, precise_enough
from hstc_jax.sweep.engine._experiment import Point
from hstc_jax.sweep.engine._plan import Part, Plan
from hstc_jax.sweep.engine._step import in_float64
from hstc_jax.sweep.engine._tally import Tally


def not_finite(plan: Plan, part: Part, place: int, column: Column, trials: range) -> SweepError:
    (layout, points), seed = part, plan.scenario.seed
    experiment, point = layout.experiment, jax.device_put(points.at(place))

    @jax.jit
    def values_of(streams: Streams, point: Point) -> Array:
        metrics = experiment.run(streams, point).metrics
        return columns_of(metrics, layout.dtype, layout.baseline, ())[
            column._replace(histogram=False)
        ][0]

    values = np.asarray(
        values_of(Streams(jnp.uint32(seed), jnp.asarray(trials, jnp.uint32)), point)
    )
    cause = f"its sums are past the range of {layout.dtype}; rescale it"
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        cause = f"trial {trials[index]} gives {values[index]}, and sweep.replay shows its draws"
        try:
            experiment.run(experiment.one_trial(seed, trials[index]), point)
        except ValueError as error:
            cause = f"in trial {trials[index]}, {error}"
    who = f"scheduler {column.scheduler!r}" if column.scheduler else "the trial"
    where = plan.describe(points.rows[place])
    return SweepError(f"{who} gave no finite {column.metric} at {where}: {cause}")


_COMPILERS = 4
_POLL_SECONDS = 0.1
_LAST_WAIT_SECONDS = 2
_THREAD = "hstc_jax compiler"


def compile_steps(
    parts: list[Part], device_group: DeviceGroup, meanwhile: Callable[[], None]
) -> list[Compiled]:
    """Each shape compiles while the next is lowered, which needs this thread's JAX settings.

    `meanwhile` is called ten times a second. If it raises, the compilers are left running.
    """
    jobs: list[Future[Compiled]] = []

    def wait_until_running(most: int) -> None:
        while len(running := [job for job in jobs if not job.done()]) > most:
            meanwhile()
            wait(running, _POLL_SECONDS, "FIRST_COMPLETED")

    for part in parts:
        jobs.append(_started(part.traced(device_group).lower()))
        # Processes must compile in one order.
        wait_until_running(0 if device_group.spans_processes else _COMPILERS - 1)
    wait_until_running(0)
    return [job.result() for job in jobs]


def _started(lowered: Lowered) -> Future[Compiled]:
    """XLA cannot be stopped, and Python would wait at its exit for a pool's threads."""
    job: Future[Compiled] = Future()

    def work() -> None:
        try:
            job.set_result(lowered.compile())
        except Exception as error:
            job.set_exception(error)

    threading.Thread(target=work, name=_THREAD, daemon=True).start()
    return job


def abandon_compilers(status: int) -> None:
    """If one still runs when Python exits, which would crash, leave at once with this status."""
    compilers = [thread for thread in threading.enumerate() if thread.name == _THREAD]

    @atexit.register
    def leave() -> None:
        for thread in compilers:
            thread.join(_LAST_WAIT_SECONDS)
            if thread.is_alive():
                with contextlib.suppress(OSError, ValueError):
                    sys.stdout.flush()
                os._exit(status)


_CALL_SECONDS = 1.0
_MAX_GROWTH = 16


class _Job(NamedTuple):
    """Bring these `columns` of each of a part's points to its `goal` of trials."""

    part: Part
    columns: list[int]
    goal: np.ndarray

    def unfinished(self, tally: Tally) -> np.ndarray:
        rows = self.part.points.rows
        return (tally.trials[rows, self.columns[0]] < self.goal) & ~tally.converged[rows]


def remaining(plan: Plan, tally: Tally) -> np.ndarray:
    """The trials that each grid point may still need."""
    return np.where(tally.converged, 0, plan.scenario.trials - tally.done)


def _jobs(plan: Plan, tally: Tally) -> list[_Job]:
    """At each point, the columns that are behind catch up before any other goes on."""
    behind = tally.trials == tally.done[:, None]
    goal = np.where(behind, plan.scenario.trials, tally.trials).min(axis=1)
    unfinished, jobs = remaining(plan, tally) > 0, []
    for layout, points in plan.parts:
        for pattern in np.unique(behind[points.rows[unfinished[points.rows]]], axis=0):
            mine = unfinished[points.rows] & (behind[points.rows] == pattern).all(axis=1)
            columns, own = np.flatnonzero(pattern).tolist(), layout
            if not pattern.all():
                wanted = tuple(plan.columns[index] for index in columns)
                needed = {plan.scenario.baseline, *(column.scheduler for column in wanted)}
                names = tuple(name for name in layout.experiment.schedulers if name in needed)
                experiment = dataclasses.replace(layout.experiment, schedulers=names)
                own = layout._replace(experiment=experiment, wanted=wanted)
            goals = np.where(mine, goal[points.rows], 0)
            if layout.points_at_once is None:
                jobs.append(_Job(Part(own, points), columns, goals))
            else:  # in one batch, the other points would cost time
                jobs.append(_Job(Part(own, points.only(mine)), columns, goals[mine]))
    return jobs


def work_through(
    plan: Plan, tally: Tally, device_group: DeviceGroup, while_compiling: Callable[[], None]
) -> Iterator[None]:
    """Fill in `tally`, yielding after each call. Jobs take turns, so that all get trials."""
    with ThreadPoolExecutor(device_group.threads) as pool:
        while jobs := _jobs(plan, tally):
            steps = compile_steps([job.part for job in jobs], device_group, while_compiling)
            blocks = [1] * len(jobs)
            while turns := [i for i, job in enumerate(jobs) if job.unfinished(tally).any()]:
                for index in turns:
                    began = time.perf_counter()
                    _advance(
                        plan, jobs[index], steps[index], tally, device_group, pool, blocks[index]
                    )
                    growth = min(_CALL_SECONDS / (time.perf_counter() - began), _MAX_GROWTH)
                    wanted = min(int(blocks[index] * growth), jobs[index].part.layout.blocks)
                    blocks[index] = int(device_group.gather(max(wanted, 1)).min())
                    yield


def first_trials(
    plan: Plan, device_group: DeviceGroup, while_compiling: Callable[[], None], counts: np.ndarray
) -> Tally:
    """A new tally of so many trials for each grid point and column."""
    found = plan.empty_tally()
    for count in np.unique(counts[counts > 0]).tolist():
        short = plan.scenario.model_copy(update={"trials": count, "stop": None})
        skipped = np.where(counts == count, 0, count)
        earlier, found.trials = found.trials, skipped
        for _ in work_through(
            dataclasses.replace(plan, scenario=short), found, device_group, while_compiling
        ):
            pass
        found.trials = np.where(counts == count, count, earlier)
    return found


def _advance(
    plan: Plan,
    job: _Job,
    compiled: Compiled,
    tally: Tally,
    device_group: DeviceGroup,
    pool: Executor,
    blocks: int,
) -> None:
    """Up to `blocks` blocks for each thread on each device, for the points furthest back."""
    scenario, (layout, points) = plan.scenario, job.part
    unfinished, done = job.unfinished(tally), tally.trials[points.rows, job.columns[0]]
    start, stride = int(done[unfinished].min()), layout.block_size * device_group.mesh.size
    active = unfinished & (done == start)
    look = next_look(scenario.stop, start) if scenario.stop else scenario.trials + 1
    stop = int(np.where(active, job.goal, done)[unfinished].min())
    stop = min(start + blocks * stride * device_group.threads, look, stop)
    blocks = -(-(stop - start) // (stride * device_group.threads))

    def call(first: int) -> tuple[np.ndarray, Any]:
        span = map(np.uint32, (scenario.seed, first, min(first + blocks * stride, stop)))
        with jax.enable_x64(scenario.precision == "float64"):  # a thread has its own settings
            found = device_group.fetch(compiled(points.varying, points.fixed, active, *span))
        sums = found.sums[:, :blocks].swapaxes(0, 1).reshape(-1, *found.sums.shape[2:])
        return sums, [counts.sum(axis=0, dtype=np.int64)[active] for counts in found.counts]

    each = pool.map if device_group.threads > 1 else map
    calls = list(each(call, range(start, stop, blocks * stride)))
    sizes = np.minimum(stop - np.arange(start, stop, layout.block_size), layout.block_size)
    sums = in_float64(np.concatenate([sums for sums, _ in calls])[: len(sizes), active])
    for block, row, column, _ in np.argwhere(~np.isfinite(sums))[:1].tolist():
        first, place = start + block * layout.block_size, np.flatnonzero(active)[row]
        trials = range(first, first + sizes[block])
        raise not_finite(plan, job.part, place, plan.columns[job.columns[column]], trials)

    rows = points.rows[active]
    counts = [np.sum(parts, axis=0) for parts in zip(*(counts for _, counts in calls), strict=True)]
    tally.add(rows, job.columns, sizes, sums, counts)
    if stop == look:
        level = (tally.trials[rows] == stop).all(axis=1)
        tally.converged[rows] = level & precise_enough(plan, tally)[rows]
