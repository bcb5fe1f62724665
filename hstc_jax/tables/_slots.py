"""A table of SNRs, slot by slot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from hstc_jax.tables._advice import for_a_repeat
from hstc_jax.tables._options import TARGET, Options, Wanted
from hstc_jax.tables._reading import FilePath, reading
from hstc_jax.tables._table import Table

MAX_USERS = 100_000


@dataclass(frozen=True)
class Slots:
    """Users' SNRs slot by slot, from `read_slots`.

    A table with a column for each user gives a row here for each of its cells, with 0 for a blank.

    Attributes:
        snr: (rows,) linear SNRs.
        user: (rows,) each row's index in `user_names`.
        user_names: the users' names.
        slot: (rows,) each row's index in `slot_names`.
        slot_names: the slots' names.
        named: false for a table of users in rows with no `slot` column, which is one slot.
        rate: (rows,) each row's target in bit/s/Hz, or None if the table gives none.
    """

    snr: np.ndarray
    user: np.ndarray
    user_names: np.ndarray
    slot: np.ndarray
    slot_names: np.ndarray
    named: bool
    rate: np.ndarray | None = None

    def to_array(self) -> np.ndarray:
        """Lay the SNRs out as the schedulers of `csi` take them.

        Returns:
            (slots, users) linear SNRs, with 0 where a slot does not list a user.

        Example:
            >>> from hstc_jax import files
            >>> files.read_slots("samples/trace.csv").to_array().shape
            (4, 6)
        """
        snr = np.zeros((len(self.slot_names), len(self.user_names)))
        snr[self.slot, self.user] = self.snr
        return snr


def read_slots(path: FilePath, *, rates: bool = True, **options: Unpack[Options]) -> Slots:
    """Read a table of users' SNRs, for one slot or many.

    It needs the columns `user`, and `snr_db` or `snr`. It may have `slot`.

    Args:
        path: the file, which may be CSV, TSV, xlsx, MATLAB, NumPy, HDF5, netCDF or JSON.
        rates: read the users' targets from a column `rate`, if there is one.
        **options: how to read a table with other names, units or rows. They are `columns`, `where`,
            `exclude`, `bandwidth_hz`, `noise_dbm`, `skip_blank`, `users_in` and `as_is`, and the
            help of `files` describes them.

    Returns:
        The `Slots`.

    Example:
        >>> from hstc_jax import files
        >>> slots = files.read_slots("samples/gateway.csv", columns={"snr_db": "SNR_*"})
        >>> print(slots.user_names)
        ['SNR_north' 'SNR_ridge' 'SNR_shore']
    """
    columns = ["user", "slot", *[TARGET] * rates]
    wanted = Wanted(columns, ["snr"], owners=["user"], has_common_rate=not rates)
    with reading(path, wanted.given(options)) as table:
        return _slots_in(table)


def _slots_in(table: Table) -> Slots:
    (user, user_names), snr, wide = table.owners("user"), table.linear(), table.layout.wide
    if "slot" in table:
        slot, slot_names = table.names("slot")
    elif wide:
        slot = np.arange(len(table))
        slot_names = (slot + 1).astype(str).astype(object)
    else:
        slot, slot_names = np.zeros(len(table), int), np.array([""], object)
    if not wide:
        keys = slot * len(user_names) + user[:, 0]
        table.refuse_repeats(keys, "user", lambda: for_a_repeat(table))
    elif "slot" in table:
        table.refuse_repeats(slot, "slot", lambda: ", and a slot has one row")
    if (empty := np.isnan(snr).all(1)).any():  # a note under the table looks like this too
        table.notices.append(
            f"every user is absent in {empty.sum():,} of {len(table):,} slots, starting with row "
            f"{table.cells.numbers[empty.argmax()]}"
        )
    slot, named = slot.repeat(snr.shape[1]), wide or "slot" in table
    if (most := np.bincount(slot).max()) > MAX_USERS:
        raise ValueError(f"a slot has {most:,} users; the limit is {MAX_USERS:,}")
    snr, rate = np.nan_to_num(snr.ravel()), table.targets()
    return Slots(snr, user.flatten(), user_names, slot, slot_names, named, rate)
