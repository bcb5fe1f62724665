"""A table of SNRs, slot by slot."""

from dataclasses import dataclass

import numpy as np

from hstc_jax.files._table import TARGET, FilePath, read_table

MAX_USERS = 100_000


@dataclass(frozen=True)
class Slots:
    """Each row's linear SNR, and the places of its user and slot among the names.

    `named` is false for a table with no `slot` column, which is one slot. `rate` holds each row's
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


def read_slots(path: FilePath, *, rates: bool = True) -> Slots:
    """Read the columns `user`, `snr_db` or `snr`, and perhaps `slot` and, with `rates`, `rate`."""
    table = read_table(path, ["user", "snr_db", "snr", "slot", *[TARGET] * rates])
    table.require("user")
    user, user_names = table.names("user")
    snr = table.linear("snr")
    slot, slot_names = (
        table.names("slot") if "slot" in table else (0 * user, np.array([""], object))
    )
    table.refuse_repeats(slot * len(user_names) + user, "user", " of this slot" * ("slot" in table))
    sizes = np.bincount(slot)
    if sizes.max() > MAX_USERS:
        raise ValueError(
            f"{table.path}: a slot has {sizes.max():,} users; the limit is {MAX_USERS:,}"
        )
    return Slots(snr, user, user_names, slot, slot_names, "slot" in table, table.targets())
