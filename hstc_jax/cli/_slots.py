"""The slots of a table of SNRs, as `hstc schedule` is given them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from hstc_jax.cli._table import read_table

MAX_USERS = 100_000


class Slots(NamedTuple):
    """Each row's SNR, and the codes of its user and slot. `named` is whether slots are given."""

    snr: np.ndarray
    user: np.ndarray
    user_names: np.ndarray
    slot: np.ndarray
    slot_names: np.ndarray
    named: bool


def read_slots(path: Path) -> Slots:
    table = read_table(path, ["user", "snr_db", "snr", "slot"])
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
    return Slots(snr, user, user_names, slot, slot_names, "slot" in table)
