"""A table of SNRs, slot by slot."""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from hstc_jax.tables._advice import for_a_repeat
from hstc_jax.tables._layout import TARGET, Wanted
from hstc_jax.tables._options import Options
from hstc_jax.tables._reading import read_table
from hstc_jax.tables._table import FilePath, Table

MAX_USERS = 100_000


@dataclass(frozen=True)
class Slots:
    """Each row's linear SNR, and the places of its user and slot among the names.

    A table with a column for each user gives such a row for each cell, with 0 for a blank. `named`
    is false for any other table with no `slot` column, which is one slot. `rate` holds each row's
    target, if the table gives them.
    """

    snr: np.ndarray
    user: np.ndarray
    user_names: np.ndarray
    slot: np.ndarray
    slot_names: np.ndarray
    named: bool
    rate: np.ndarray | None = None

    def to_array(self) -> np.ndarray:
        """SNRs of shape (slots, users) for `csi`, with 0 where a slot does not list a user."""
        snr = np.zeros((len(self.slot_names), len(self.user_names)))
        snr[self.slot, self.user] = self.snr
        return snr


def read_slots(path: FilePath, *, rates: bool = True, **options: Unpack[Options]) -> Slots:
    """Read the columns `user`, `snr_db` or `snr`, and perhaps `slot` and, with `rates`, `rate`.

    The `options` say how to read a table with other names, units or rows.
    """
    columns = ["user", "slot", *[TARGET] * rates]
    table = read_table(
        path, Wanted(columns, ["snr"], owners=["user"], has_common_rate=not rates), options
    )
    slots = _by_columns(table) if table.layout.wide else _by_rows(table)
    if (most := np.bincount(slots.slot).max()) > MAX_USERS:
        raise ValueError(f"{table.path}: a slot has {most:,} users; the limit is {MAX_USERS:,}")
    table.report()
    return slots


def _by_rows(table: Table) -> Slots:
    user, user_names = table.names("user")
    snr, named = table.linear()[:, 0], "slot" in table
    slot, slot_names = table.names("slot") if named else (0 * user, np.array([""], object))
    if repeat := table.repeat_in(slot * len(user_names) + user):
        advice = for_a_repeat(table.rows, table.layout, table.reading)
        raise table.repeated(repeat, "user", " of this slot" * named + advice)
    rate = None if (targets := table.targets()) is None else targets[:, 0]
    return Slots(snr, user, user_names, slot, slot_names, named, rate)


def _by_columns(table: Table) -> Slots:
    snr, targets = table.linear(), table.targets()
    if (empty := np.isnan(snr).all(1)).any():  # a note under the table looks like this too
        table.notices.append(
            f"every user is absent in {empty.sum():,} of {len(table):,} slots, starting with row "
            f"{table.cells.numbers[empty.argmax()]}"
        )
    if "slot" in table:
        codes, names = table.names("slot")
        if repeat := table.repeat_in(codes):
            raise table.repeated(repeat, "slot", ", and a slot has one row")
    else:
        names = np.array([*map(str, range(1, len(table) + 1))], object)
    slot, user = np.indices(snr.shape).reshape(2, -1)
    rate = None if targets is None else np.broadcast_to(targets, snr.shape).ravel()
    return Slots(
        np.nan_to_num(snr.ravel()), user, table.users_of_columns(), slot, names, True, rate
    )
