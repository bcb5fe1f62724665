"""Whether a user's code still computes what it did when its work was stored.

The digests of the traced programs decide. An upgrade or another device changes those too, and then
the first trials of the run, its probes, are computed again and compared.
"""

from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np

from hstc_jax._core.text import printable
from hstc_jax.sweep._errors import LOG, SweepError
from hstc_jax.sweep._names import is_ours
from hstc_jax.sweep.engine import Plan, Tally
from hstc_jax.sweep.store._checkpoint import Resumed
from hstc_jax.sweep.store._identity import (
    STUDY,
    WAY_OUT,
    Identity,
    as_it_was,
    identity_of,
    libraries,
    piece_of,
)

_PROBE_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}  # of a metric's mean and spread


def check_files(asked: Identity, stored: Identity, name: str) -> None:
    """Any edit to the --code file counts."""
    for piece, file in stored.code.items():
        if asked.code.get(piece) != file:
            _refuse([piece], name)


def changed_schedulers(plan: Plan, stored: Identity) -> list[str]:
    """Those whose stored metrics are now computed otherwise. A trial without any has one, ""."""
    now = as_it_was(plan, stored).digests
    return [
        scheduler
        for scheduler, metrics in stored.digests.items()
        if not metrics.items() <= now.get(scheduler, {}).items()
    ]


def check_programs(plan: Plan, stored: Identity, name: str) -> None:
    if changed := changed_schedulers(plan, stored):
        _refuse(_pieces(plan, changed, stored), name)


def check_stored_work(
    plan: Plan, resumed: Resumed, name: str, first_trials: Callable[[np.ndarray], Tally]
) -> None:
    """`first_trials` computes so many trials anew, for each grid point and column."""
    tally, stored, traced_with, _ = resumed
    check_files(identity_of(plan), stored, name)
    own = [x for x in stored.schedulers or [""] if x in plan.fingerprint.digests]
    if not own:
        return
    changed, now = changed_schedulers(plan, stored), libraries()
    upgraded = sorted(x for x, version in traced_with.items() if now.get(x, version) != version)
    if changed and not upgraded:
        _refuse(_pieces(plan, changed, stored), name)
    if not changed and not plan.fingerprint.is_blind:
        return

    cause = f"{' and '.join(upgraded[:3])} changed since" if changed else "it calls back to Python"
    judged = [
        column.scheduler in own and not column.histogram and not kind.difference
        for column, kind in zip(plan.columns, plan.kinds[0], strict=True)
    ]
    counts = tally.probe_trials * judged
    if not counts.any():  # it has no trials yet
        return
    spread = np.nan_to_num(tally.stderr()) * np.sqrt(tally.trials)
    allowed = _PROBE_TOLERANCE[plan.scenario.precision] * (np.abs(tally.probe_mean) + spread)
    differs = (counts > 0) & (np.abs(first_trials(counts).mean() - tally.probe_mean) > allowed)
    if differs.any():
        changed = [x.scheduler for x, bad in zip(plan.columns, differs.any(0), strict=True) if bad]
        _refuse(_pieces(plan, changed, stored), name)
    LOG.warning(
        f"warning: your code was checked only on the first {counts[counts > 0].min()} trials of "
        f"{printable(name)}, which agree, because {cause}"
    )


def _pieces(plan: Plan, changed: Iterable[str], stored: Identity) -> list[str]:
    """What is to blame. A user's study may be, if all of its schedulers changed."""
    pieces = [piece_of(scheduler) for scheduler in dict.fromkeys(changed) if scheduler]
    if is_ours(plan.study) or 0 < len(pieces) < len(stored.schedulers):
        return pieces
    return [STUDY, *(piece_of(x) for x in stored.schedulers if x in plan.scheduler_functions)]


def _refuse(pieces: list[str], name: str) -> NoReturn:
    raise SweepError(
        f"the code of {' or '.join(pieces)} has changed since {name} was stored; if its results "
        "cannot have, go on with --accept-changed-code (accept_changed_code=True), or else "
        + WAY_OUT
    )
