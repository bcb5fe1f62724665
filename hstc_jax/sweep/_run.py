"""A sweep from start to finish: resume, work, checkpoint, stop on a signal, store."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import signal
import threading
import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from hstc_jax._core.arguments import static_count
from hstc_jax._core.text import printable
from hstc_jax._progress import progress_bar
from hstc_jax.sweep import store
from hstc_jax.sweep._errors import LOG, Interrupted, SweepError
from hstc_jax.sweep._scenario import Scenario, arrays_of
from hstc_jax.sweep._study import BuiltIn
from hstc_jax.sweep.engine import (
    COMPILING,
    DIFFERENCE,
    SWEEPING,
    DeviceGroup,
    Plan,
    Tally,
    abandon,
    estimate,
    first_trials,
    make_plan,
    remaining,
    settings_for,
    work_through,
)

_MAX_BLOCK_SIZE = 2**22
_LAST_CALL_SECONDS = 1.5  # that a signal waits for a call's trials


def run(
    scenario: Scenario | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    schedulers: Mapping[str, Callable[..., Any]] | None = None,
    overwrite: bool = False,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    checkpoint_seconds: float = 5.0,
    progress: bool = False,
    accept_changed_code: bool = False,
) -> xr.Dataset:
    """Run a scenario, and return each metric's mean and standard error at every grid point.

    Args:
        scenario: a `Scenario`, or the path of a scenario file.
        out: a folder for the results, figure and checkpoint. Work stored there is resumed, and only
            what the scenario adds to it is computed.
        schedulers: your own JAX functions by name, to run beside the scenario's on the same draws.
            Each is called on one draw, like `csi.gius` in a sum-rate study and like `cdi.select` in
            an outage study. It may also ask for `key`, or any parameter, by name. Its users are
            rechecked, and a warning says if any miss the target.
        overwrite: discard what `out` holds.
        devices: the JAX devices to use; by default all, on every process.
        block_size: the trials that a device works on at once, one grid point at a time. By default
            it is chosen by measuring the memory and the time that they take.
        checkpoint_seconds: the least time between checkpoints.
        progress: show a progress bar, while compiling too, if standard error is a terminal.
        accept_changed_code: go on with stored work although your study or scheduler has changed.

    Returns:
        An xarray Dataset with an axis for each swept parameter, and one for the schedulers. A
        metric X comes with `X_stderr`.

    Raises:
        ValueError: if the scenario or an argument is bad.
        SweepError: if `out` cannot be used, a metric was not finite, or one trial does not fit in
            the device's memory.
        Interrupted: if Ctrl-C or SIGTERM arrived. Partial results are stored and attached.

    Example:
        >>> from hstc_jax import sweep
        >>> parameters = {"num_users": 5, "rate": [1, 2], "mean_snr": 20}
        >>> results = sweep.run(sweep.Scenario(schedulers=["gius"], parameters=parameters))
        >>> print(results.sum_rate.sel(scheduler="gius").values.round(1))
        [6.1 5.6]
    """
    if not isinstance(scenario, Scenario):
        scenario = Scenario.from_file(scenario)
    if block_size is not None and static_count("block_size", block_size) > _MAX_BLOCK_SIZE:
        raise ValueError(f"block_size can be {_MAX_BLOCK_SIZE:,} at most, but it is {block_size:,}")
    if not checkpoint_seconds >= 0:
        raise ValueError(f"checkpoint_seconds must be 0 or more, but it is {checkpoint_seconds}")

    with contextlib.ExitStack() as stack:
        device_group = DeviceGroup(devices)
        if devices is not None:
            stack.enter_context(jax.default_device(device_group.own_device))
        stack.enter_context(settings_for(scenario))
        progress = progress and device_group.is_lead
        with progress_bar("Preparing", wanted=progress):
            plan = make_plan(scenario, schedulers or {}, device_group, block_size)
        identity, tally = store.identity_of(plan), plan.empty_tally()
        store.to_dataset(plan, identity, tally, "")  # names that clash show before the work
        _check_agreement(device_group, identity, block_size, out is not None, accept_changed_code)
        folder, was = None if out is None else store.Folder(Path(out), plan, device_group), None
        if overwrite or folder is None:  # an older run that has some still opens
            _refuse_noisy_histograms(plan)
        if folder is not None:
            stack.callback(folder.close)
            tally, was = folder.open(overwrite, accept_changed_code)
            if was is not None and was.revision != identity.revision:
                return folder.older_run(tally, was)
            _refuse_noisy_histograms(plan)

        caught = stack.enter_context(_deferred_signals())
        signal_number, saved_at, before = 0, time.monotonic(), tally.trials.sum()
        total = plan.grid.size * scenario.trials

        def done() -> int:
            return total - int(remaining(plan, tally).sum())

        def meanwhile(stage: str) -> None:
            show(done(), stage)
            # The other processes may be compiling still, but all end a call together.
            if caught and (stage == COMPILING or is_overdue()):
                results = store.to_dataset(plan, identity, tally, device_group.describe())
                if folder is not None and device_group.is_lead and tally.trials.sum() > before:
                    folder.save(tally, results)
                raise Interrupted(results, caught[0].number)
            if stage == COMPILING and folder is not None and device_group.is_lead:
                store.load_writers()

        def is_overdue() -> bool:
            waited = time.monotonic() - caught[0].time
            return waited > _LAST_CALL_SECONDS and not device_group.spans_processes

        with progress_bar(COMPILING, total, done=done(), wanted=progress) as show:
            if folder is not None and was is not None:
                anew = functools.partial(first_trials, plan, device_group, meanwhile)
                if not accept_changed_code:
                    store.check_stored_work(plan, tally, was, str(folder.checkpoint), anew)
                elif plan.fingerprint.digests:  # later checks are against the accepted code
                    tally.probe_mean = np.nan_to_num(anew(tally.probe_trials).mean())
                if device_group.is_lead:
                    _report_resuming(plan, tally, folder.checkpoint)
            for _ in work_through(plan, tally, device_group, meanwhile):
                show(done(), SWEEPING)
                due = time.monotonic() - saved_at >= checkpoint_seconds
                own_signal = caught[0].number if caught else 0
                signal_number, due = device_group.gather(own_signal, due).max(axis=0)
                if signal_number:
                    break
                if due and folder is not None:
                    device_group.on_lead(lambda: folder.save_checkpoint(tally))
                    saved_at = time.monotonic()

        results = store.to_dataset(plan, identity, tally, device_group.describe())
        if folder is not None:
            device_group.on_lead(lambda: folder.save(tally, results))
    if signal_number or caught:
        raise Interrupted(results, int(signal_number or caught[0].number))
    _warn_of_failed_rechecks(plan, tally)
    if device_group.is_lead:
        _warn_of_undersampling(plan, tally)
    return results


def _refuse_noisy_histograms(plan: Plan) -> None:
    if not plan.scenario.histograms or not isinstance(plan.study, BuiltIn):
        return
    noisy = plan.study.noisy(arrays_of(plan.scenario))
    for metric in plan.scenario.histograms:
        if metric.removesuffix(DIFFERENCE) in noisy:
            raise ValueError(
                f"{metric} has no closed form at some grid points, so a histogram would show the "
                "noise of each trial's estimate and not the spread between groups; leave it out"
            )


def _report_resuming(plan: Plan, tally: Tally, checkpoint: Path) -> None:
    furthest = tally.trials.max(axis=1)
    fewest, most = furthest.min(), furthest.max()
    done = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    ending = "" if remaining(plan, tally).any() else "; nothing is left to compute"
    ending += "; what was added catches up first" * bool((tally.done < furthest).any())
    place = printable(str(checkpoint))
    LOG.warning(f"Resumed from {place}, at {done} of {plan.scenario.trials:,} trials{ending}")


def _warn_of_undersampling(plan: Plan, tally: Tally) -> None:
    thin = plan.estimated & estimate(plan, tally).undersampled
    if not thin.any():
        return
    row, column = np.argwhere(thin)[0]
    metric = plan.columns[column].metric
    LOG.warning(
        f"warning: {metric} is undersampled at {thin[:, column].sum()} of {len(thin)} grid points, "
        f"such as {plan.describe(row)}, and its interval may miss; use more trials"
    )


def _warn_of_failed_rechecks(plan: Plan, tally: Tally) -> None:
    for (scheduler, metric, histogram), share in zip(plan.columns, tally.mean().T, strict=True):
        failure = plan.study.rechecks.get(metric)
        if failure and not histogram and (share < 1).any():
            worst = int(np.nanargmin(share))
            whose = f"schedules from {scheduler!r}" if scheduler else "trials"
            warnings.warn(
                f"{100 * (1 - share[worst]):.3g}% of the {whose} at {plan.describe(worst)} "
                f"{failure}; {metric} holds the share that pass",
                stacklevel=3,
            )


def _check_agreement(device_group: DeviceGroup, *described: Any) -> None:
    if device_group.spans_processes:
        digests = device_group.gather(zlib.crc32(json.dumps(described).encode()) >> 1)
        if digests.min() != digests.max():
            raise SweepError("the processes were given different scenarios, code or options")


class _Signal(NamedTuple):
    number: int
    time: float


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[_Signal]]:
    """Note Ctrl-C and SIGTERM for the end of the current call. A second one acts at once."""
    caught: list[_Signal] = []
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    handlers = {number: signal.getsignal(number) for number in numbers}
    previous = {number: x for number, x in handlers.items() if x not in (None, signal.SIG_IGN)}

    def note(number: int, _: Any) -> None:
        caught.append(_Signal(number, time.monotonic()))
        signal.signal(number, previous[signal.Signals(number)])

    for number in previous:
        signal.signal(number, note)
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught:
            abandon(128 + caught[0].number)
