"""Whether a user's code still computes what it did when its work was stored.

The digests of the traced programs decide. An upgrade or another device changes those too, and then
the first trials of the run, its probes, are computed again and compared.
"""

import json
from collections.abc import Callable, Iterable

import numpy as np

from hstc_jax._core.text import printable
from hstc_jax.sweep._errors import LOG, SweepError
from hstc_jax.sweep._names import is_ours
from hstc_jax.sweep._scenario import to_json
from hstc_jax.sweep.engine import Fingerprint, Plan, Tally, fingerprint_of
from hstc_jax.sweep.store._identity import (
    STUDY,
    WAY_OUT,
    Identity,
    identity_of,
    libraries,
    piece_of,
)

_PROBE_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}  # of a metric's mean and spread


def check_code(plan: Plan, stored: Identity, name: str) -> str | None:
    """Refuse an edited --code file or another program. If the digests cannot tell, says why."""
    files = identity_of(plan).code
    for piece in (piece for piece, file in stored.code.items() if files.get(piece) != file):
        raise _refusal([piece], name)
    digests = _as_it_was(plan, stored).digests
    changed = [x for x, old in stored.digests.items() if old.items() - digests.get(x, {}).items()]
    if not changed:
        return "it calls back to Python" if plan.fingerprint.is_blind else None
    now = libraries()
    if upgraded := sorted(x for x, old in stored.traced_with.items() if now.get(x, old) != old):
        return f"{' and '.join(upgraded[:3])} changed since"
    raise _refusal(_pieces(plan, changed, stored), name)


def check_stored_work(
    plan: Plan, tally: Tally, stored: Identity, name: str, first_trials: Callable[..., Tally]
) -> None:
    """`first_trials` computes so many trials anew, for each grid point and column."""
    cause = check_code(plan, stored, name)
    judged = [
        column.scheduler in stored.digests and not column.histogram and not kind.difference
        for column, kind in zip(plan.columns, plan.kinds[0], strict=True)
    ]
    counts = tally.probe_trials * judged
    if cause is None or not counts.any():
        return
    spread = np.nan_to_num(tally.stderr()) * np.sqrt(tally.trials)
    allowed = _PROBE_TOLERANCE[plan.scenario.precision] * (np.abs(tally.probe_mean) + spread)
    differs = (counts > 0) & (np.abs(first_trials(counts).mean() - tally.probe_mean) > allowed)
    if differs.any():
        changed = [x.scheduler for x, bad in zip(plan.columns, differs.any(0), strict=True) if bad]
        raise _refusal(_pieces(plan, changed, stored), name)
    LOG.warning(
        f"warning: your code was checked only on the first {counts[counts > 0].min()} trials of "
        f"{printable(name)}, which agree, because {cause}"
    )


def _as_it_was(plan: Plan, stored: Identity) -> Fingerprint:
    """What today's code makes of the stored scenario, which the one asked for may have outgrown."""
    old, new = json.loads(stored.scenario), json.loads(to_json(plan.scenario))
    keys = {key: old.get(key) for key in ("trials", "parameters", "together")}
    # Only `prepare` is told the number of trials.
    keys |= {"trials": new["trials"]} if plan.study.prepare is None else {}
    same = keys.items() <= (dict.fromkeys(keys) | new).items()
    if not stored.digests or (same and stored.schedulers == list(plan.schedulers)):
        return plan.fingerprint
    listed = [name for name in stored.schedulers if name in plan.scenario.schedulers]
    functions = plan.scheduler_functions
    beside = {x: functions[x] for x in stored.schedulers if x in functions and x not in listed}
    return fingerprint_of(plan.scenario.replace(**keys, schedulers=listed), beside)


def _pieces(plan: Plan, changed: Iterable[str], stored: Identity) -> list[str]:
    """What is to blame. A user's study may be, if all of its schedulers changed."""
    pieces = [piece_of(scheduler) for scheduler in dict.fromkeys(changed) if scheduler]
    if is_ours(plan.study) or 0 < len(pieces) < len(stored.schedulers):
        return pieces
    return [STUDY, *(piece_of(x) for x in stored.schedulers if x in plan.scheduler_functions)]


def _refusal(pieces: list[str], name: str) -> SweepError:
    return SweepError(
        f"the code of {' or '.join(pieces)} has changed since {name} was stored; if its results "
        "cannot have, go on with --accept-changed-code (accept_changed_code=True), or else "
        + WAY_OUT
    )
