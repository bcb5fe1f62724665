"""A table of samples: users' SNRs, or the satellite link's power gain."""

from dataclasses import dataclass

import numpy as np

from hstc_jax.files._table import FilePath, read_table

_QUANTITIES = ("snr_db", "snr", "gain_db", "gain")


@dataclass(frozen=True)
class Samples:
    """Each row's linear value, and the places of its group and user among the names.

    A link's samples have neither. Where a table lists users alone, each is a group, and `by` is
    "user" in place of "group".
    """

    values: np.ndarray
    by: str | None = None
    group: np.ndarray | None = None
    group_names: np.ndarray | None = None
    user: np.ndarray | None = None
    user_names: np.ndarray | None = None


def read_samples(path: FilePath) -> Samples:
    """Read `snr_db` or `snr` beside `user`, `group` or both; or a link's `gain_db` or `gain`."""
    table = read_table(path, ["user", "group", *_QUANTITIES])
    if not table.cells.keys() & _QUANTITIES:
        table.require(*_QUANTITIES)
    if "snr" not in table and "snr_db" not in table:
        return Samples(table.linear("gain"))
    by = "group" if "group" in table else table.require("user", "group")
    group, names = table.names(by)
    snr = table.linear("snr", allow_zero=False)
    if by == "user" or "user" not in table:
        return Samples(snr, by, group, names)
    user, user_names = table.names("user")
    table.of_each_group(group, user, "group", "this user is in another group")
    return Samples(snr, by, group, names, user, user_names)
