"""Schedule every slot of a table of SNRs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hstc_jax import csi, sic
from hstc_jax._core.platform import in_float64
from hstc_jax._core.shannon import capacity
from hstc_jax._core.text import unknown
from hstc_jax.files._targets import rate_and_weights
from hstc_jax.tables import LOG, Slots

_MAX_PADDING = 4
_SCHEDULERS = ("gius", "lbus", "optimal")


@dataclass(frozen=True)
class Trace:
    """The schedules of a table of slots, from `schedule`.

    Attributes:
        slots: a DataFrame with a row for each slot, and its `sum_rate` in bit/s/Hz. With one rate
            for all it has an `upper_bound` too: the lesser of `csi.bounds`'s and log2(1 + ΣS).
        users: a DataFrame with a row for each scheduled user, and its linear `sinr`, its `rate` and
            its `power_share`. The column `at` is the row of its slot.
    """

    slots: pd.DataFrame
    users: pd.DataFrame


def schedule(
    slots: Slots, rate: float | None = None, *, relay_snr: float = math.inf, scheduler: str = "gius"
) -> Trace:
    """Schedule every slot of a table, and split the relay's power among the users.

    Args:
        slots: the `Slots`, from `read_slots`.
        rate: each user's target, in bit/s/Hz. Leave it out if the table gives each its own.
        relay_snr: the linear SNR from the relay to the satellite. inf sets no limit.
        scheduler: "gius", "lbus" or "optimal".

    Returns:
        A `Trace`.

    Example:
        >>> from hstc_jax import files
        >>> trace = files.schedule(files.read_slots("samples/terminals.csv"), rate=1.0)
        >>> trace.users.user.tolist()
        ['harbour', 'ridge', 'farm', 'clinic']
    """
    if scheduler not in _SCHEDULERS:
        raise unknown("scheduler", str(scheduler), _SCHEDULERS)
    rate, targets = rate_and_weights(rate, slots.rate)
    if targets is not None and scheduler == "lbus":
        raise ValueError("lbus needs one rate for all users; use gius or optimal")
    sizes = np.bincount(slots.slot)
    by_slot, starts = np.argsort(slots.slot, kind="stable"), np.cumsum(sizes) - sizes
    slot_parts, user_parts = [], []
    for members in _batches(sizes):
        place = np.arange(sizes[members].max())
        present = place < sizes[members, None]
        rows = by_slot[np.where(present, starts[members, None] + place, 0)]
        padded = np.where(present, slots.snr[rows], 0)
        weights = {} if targets is None else {"rate_weights": targets[rows]}
        given = {"relay_snr": relay_snr} | weights
        with in_float64():
            chosen = getattr(csi, scheduler)(padded, rate, **given)
            found, of_slots, of_users = jax.device_get(_describe(chosen, padded, rate, **given))
        slot_parts.append(pd.DataFrame(of_slots | {"strongest": padded.max(1)}, index=members))
        which, position = np.nonzero(found >= 0)
        served = rows[which, found[which, position]]
        names = slots.user_names[slots.user[served]]
        columns = {"at": members[which], "position": position + 1, "user": names}
        columns |= {x: of_users[x][which, position] for x in ("snr", "sinr", "rate", "power_share")}
        columns |= {} if targets is None else {"target_rate": targets[served]}
        user_parts.append(pd.DataFrame(columns))

    table = pd.concat(slot_parts).sort_index().assign(slot=slots.slot_names)
    empty = table.sum_rate == 0
    table["reason"] = [
        _why_nobody(strongest, rate if targets is None else None, relay_snr) if nobody else ""
        for strongest, nobody in zip(table.pop("strongest").tolist(), empty.tolist(), strict=True)
    ]
    if "proven" in table and not table.proven.all():
        LOG.warning(f"warning: the optimum is not proven in {(~table.proven).sum():,} slots")
    return Trace(table, pd.concat(user_parts).sort_values("at", kind="stable", ignore_index=True))


def _batches(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """All slots in one batch, unless padding them to the largest would take too much memory."""
    left = np.argsort(-sizes, kind="stable")
    while len(left):
        padded = sizes[left[0]] * np.arange(1, len(left) + 1)
        count = np.sum(padded <= _MAX_PADDING * np.cumsum(sizes[left]) + 10_000)
        yield left[:count]
        left = left[count:]


@jax.jit
def _describe(
    found: csi.Schedule, snr: jax.Array, rate: float, relay_snr: float, rate_weights: Any = None
) -> tuple[jax.Array, dict, dict]:
    taken = found.take(snr)
    weights = None if rate_weights is None else found.take(rate_weights)
    split = sic.power_split(taken, rate, relay_snr=relay_snr, rate_weights=weights)
    slots = {"sum_rate": found.sum_rate}
    if weights is None:
        # Theorem 1 looks only at the strongest user, so at low rates it passes what all can carry.
        of_everyone = jnp.maximum(capacity(snr.sum(-1)), found.sum_rate)  # against rounding
        theorem = csi.bounds(snr, rate, relay_snr=relay_snr).upper
        slots["upper_bound"] = jnp.minimum(theorem, of_everyone)
    slots |= {"proven": found.proven} if isinstance(found, csi.OptimalSchedule) else {}
    users = {"snr": taken, "sinr": sic.sinr(taken), "rate": split.rate, "power_share": split.share}
    return found.order, slots, users


def _why_nobody(strongest: float, rate: float | None, relay_snr: float) -> str:
    if rate is None:
        return "nobody can be served: each user's rate is more than one of its two hops can carry"
    reasons = [
        f"{name} can carry only {np.log1p(snr) / np.log(2):.6g} bit/s/Hz"
        for name, snr in (("the strongest user", strongest), ("the satellite link", relay_snr))
        if np.log1p(snr) < rate * np.log(2)
    ]
    return f"nobody can be served at {rate:g} bit/s/Hz: {' and '.join(reasons)}"
