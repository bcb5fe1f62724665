"""One round of calls of a compiled step, one in each thread, and their sums added to the tally."""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hstc_jax.sweep._errors import is_out_of_memory
from hstc_jax.sweep.engine._background import started, wait_for
from hstc_jax.sweep.engine._compiling import Step
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._diagnosis import not_finite
from hstc_jax.sweep.engine._estimates import next_look, precise_enough
from hstc_jax.sweep.engine._pacing import Round
from hstc_jax.sweep.engine._plan import Plan
from hstc_jax.sweep.engine._sizing import Part
from hstc_jax.sweep.engine._step import Found, in_float64
from hstc_jax.sweep.engine._tally import Tally

_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Job(NamedTuple):
    """Bring these `columns` of each of a part's points to its `goal` of trials."""

    part: Part
    columns: list[int]
    goal: np.ndarray

    def done(self, tally: Tally) -> np.ndarray:
        return tally.trials[self.part.points.rows, self.columns[0]]

    def unfinished(self, tally: Tally) -> np.ndarray:
        return (self.done(tally) < self.goal) & ~tally.converged[self.part.points.rows]


class _Call(NamedTuple):
    """Some `trials`, at the points that have these `places` in the part."""

    places: np.ndarray
    trials: range


def advance(
    plan: Plan,
    job: Job,
    step: Step,
    turns: int,
    tally: Tally,
    device_group: DeviceGroup,
    meanwhile: Callable[[], None],
) -> Round | None:
    """So many `turns` or fewer in each thread, for the points furthest back.

    Gives None, and adds nothing, if the device ran out of memory.
    """
    began, scenario = time.perf_counter(), plan.scenario
    unfinished, done = job.unfinished(tally), job.done(tally)
    start = int(done[unfinished].min())
    behind = unfinished & (done == start)
    look = next_look(scenario.stop, start) if scenario.stop else scenario.trials + 1
    stop = min(int(np.where(behind, job.goal, done)[unfinished].min()), look)
    calls, turns = _shared_out(
        step, np.flatnonzero(behind), range(start, stop), turns, device_group
    )

    def run(call: _Call) -> Found:
        span = map(np.uint32, (scenario.seed, call.trials.start, call.trials.stop))
        with jax.enable_x64(scenario.precision == "float64"):  # a thread has its own settings
            return jax.block_until_ready(step.compiled(*step.part.arguments(call.places), *span))

    running = [started(run, call) for call in calls]
    wait_for(running, meanwhile)
    if device_group.most(any(is_out_of_memory(x.exception()) for x in running)):
        return None
    for call, each in zip(calls, running, strict=True):
        _add(plan, job, step.part, call, device_group.fetch(each.result()), tally)
    looked_at = [call.places for call in calls if call.trials.stop == look]
    if looked_at:
        rows = job.part.points.rows[np.concatenate(looked_at)]
        level = (tally.trials[rows] == look).all(axis=1)
        tally.converged[rows] = level & precise_enough(plan, tally)[rows]
    trials = sum(len(call.places) * len(call.trials) for call in calls)
    return Round(turns, trials, device_group.most(time.perf_counter() - began))


def _shared_out(
    step: Step, places: np.ndarray, trials: range, turns: int, device_group: DeviceGroup
) -> tuple[list[_Call], int]:
    """A call for each thread, and the turns of the longest. Each point's trials stay in order."""
    layout, stride = step.part.layout, step.part.layout.block_size * device_group.mesh.size
    batches, blocks = -(-len(places) // layout.points_at_once), -(-len(trials) // stride)
    turns = min(turns, -(-batches * blocks // step.threads))
    batches = min(batches, turns, step.part.points_per_call // layout.points_at_once)
    blocks = min(blocks, turns // batches, layout.blocks)

    # Neighbours cost alike, so a call that cannot take all the points samples the whole grid.
    places = places[np.argsort(places * _GOLDEN_RATIO % 1)]
    count, length = batches * layout.points_at_once, blocks * stride
    calls = (
        _Call(np.sort(places[place : place + count]), trials[trial : trial + length])
        for trial in range(0, len(trials), length)
        for place in range(0, len(places), count)
    )
    return list(itertools.islice(calls, step.threads)), batches * blocks


def _add(plan: Plan, job: Job, part: Part, call: _Call, found: Any, tally: Tally) -> None:
    size, points, devices = part.layout.block_size, len(call.places), len(found.sums)
    sizes = np.minimum(call.trials.stop - np.array(call.trials[::size]), size)
    sums = found.sums[:, : -(-len(sizes) // devices), :points].swapaxes(0, 1)
    sums = in_float64(sums.reshape(-1, *sums.shape[2:])[: len(sizes)])
    for block, row, column, _ in np.argwhere(~np.isfinite(sums))[:1].tolist():
        trials = call.trials[block * size :][:size]
        raise not_finite(plan, part, call.places[row], plan.columns[job.columns[column]], trials)
    counts = [x[:, :points].sum(axis=0, dtype=np.int64) for x in found.counts]
    tally.add(part.points.rows[call.places], job.columns, sizes, sums, counts)
