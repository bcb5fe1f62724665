"""Work through a plan's trials in calls of about a second, between which a sweep can stop."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from hstc_jax.sweep.engine._calling import Job, advance
from hstc_jax.sweep.engine._compiling import Step, compile_steps, smaller
from hstc_jax.sweep.engine._devices import DeviceGroup
from hstc_jax.sweep.engine._pacing import Ahead, Pace
from hstc_jax.sweep.engine._plan import Plan
from hstc_jax.sweep.engine._sizing import Part, trials_ahead
from hstc_jax.sweep.engine._tally import Tally

COMPILING, SWEEPING = "Compiling", "Sweeping"
# Called with one of those, ten times a second while XLA is busy. It may raise, to leave XLA to it.
Meanwhile = Callable[[str], None]


def remaining(plan: Plan, tally: Tally) -> np.ndarray:
    """The trials that each grid point may still need."""
    return np.where(tally.converged, 0, plan.scenario.trials - tally.done)


def _jobs(plan: Plan, tally: Tally) -> list[Job]:
    """At each point, the columns that are behind catch up before any other goes on."""
    behind = tally.trials == tally.done[:, None]
    goal = np.where(behind, plan.scenario.trials, tally.trials).min(axis=1)
    unfinished, jobs = remaining(plan, tally) > 0, []
    for part in plan.parts:
        layout, rows = part.layout, part.points.rows
        for pattern in np.unique(behind[rows[unfinished[rows]]], axis=0):
            mine = unfinished[rows] & (behind[rows] == pattern).all(axis=1)
            columns, own = np.flatnonzero(pattern).tolist(), layout
            if not pattern.all():
                wanted = tuple(plan.columns[index] for index in columns)
                needed = {plan.scenario.baseline, *(column.scheduler for column in wanted)}
                names = tuple(name for name in layout.experiment.schedulers if name in needed)
                experiment = dataclasses.replace(layout.experiment, schedulers=names)
                own = layout._replace(experiment=experiment, wanted=wanted)
            jobs.append(Job(part._replace(layout=own), columns, np.where(mine, goal[rows], 0)))
    return jobs


def work_through(
    plan: Plan, tally: Tally, device_group: DeviceGroup, meanwhile: Meanwhile
) -> Iterator[None]:
    """Fill in `tally`, yielding after each round of calls. Jobs take turns, so all get trials."""
    while_compiling = functools.partial(meanwhile, COMPILING)
    while jobs := _jobs(plan, tally):
        steps = compile_steps(plan, [job.part for job in jobs], device_group, while_compiling)
        each = [
            _rounds(plan, job, step, tally, device_group, meanwhile)
            for job, step in zip(jobs, steps, strict=True)
        ]
        while each:
            rounds = each.pop(0)
            if next(rounds, False):
                each.append(rounds)
                yield


def _rounds(
    plan: Plan, job: Job, step: Step, tally: Tally, device_group: DeviceGroup, meanwhile: Meanwhile
) -> Iterator[bool]:
    compiling, sweeping = (functools.partial(meanwhile, x) for x in (COMPILING, SWEEPING))
    rows = job.part.points.rows[job.goal > 0]
    pace, at_resizing = Pace(step.part, device_group), tally.of_rows(rows)
    while job.unfinished(tally).any():
        last = advance(plan, job, step, pace.turns, tally, device_group, sweeping)
        if last is None:
            resized: Part | None = smaller(plan, step.part, 2, device_group)
        else:
            yield True
            resized = pace.after(last, _ahead(plan, job, tally, device_group))
        if resized is None:
            continue
        has_grown = resized.lanes > step.part.lanes
        (step,) = compile_steps(plan, [resized], device_group, compiling)
        if has_grown and pace.is_young:  # so that no digit depends on when the size changed
            tally.take_over(at_resizing, rows, range(len(plan.columns)))
        at_resizing = tally.of_rows(rows)
        pace = Pace(step.part, device_group, None if last is None else pace)


def _ahead(plan: Plan, job: Job, tally: Tally, device_group: DeviceGroup) -> Ahead:
    """A point that may stop is expected to go on for as long as it has."""
    unfinished, stop = job.unfinished(tally), plan.scenario.stop
    done = job.done(tally)[unfinished]
    trials = job.goal[unfinished] - done
    if stop is not None:
        trials = np.minimum(trials, np.maximum(done, stop.min_trials - done))
    block = trials_ahead(plan.scenario, int(done.max(initial=0)), device_group)
    return Ahead(len(done), int(trials.sum()), block)


def first_trials(
    plan: Plan, device_group: DeviceGroup, meanwhile: Meanwhile, counts: np.ndarray
) -> Tally:
    """A new tally of so many trials for each grid point and column."""
    found = plan.empty_tally()
    for count in np.unique(counts[counts > 0]).tolist():
        short = plan.scenario.model_copy(update={"trials": count, "stop": None})
        skipped = np.where(counts == count, 0, count)
        earlier, found.trials = found.trials, skipped
        for _ in work_through(
            dataclasses.replace(plan, scenario=short), found, device_group, meanwhile
        ):
            pass
        found.trials = np.where(counts == count, count, earlier)
    return found
