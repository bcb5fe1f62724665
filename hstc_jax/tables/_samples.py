"""A table of samples: users' SNRs, or the satellite link's power gain."""

import dataclasses
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from hstc_jax.tables._layout import Wanted, listed
from hstc_jax.tables._options import Options
from hstc_jax.tables._reading import read_table
from hstc_jax.tables._table import FilePath, Table

_OWNERS = ("user", "group")


@dataclass(frozen=True)
class Samples:
    """Each sample's linear value, and the places of its group and user among the names.

    A link's samples have neither. Where a table lists users alone, each is a group, and `by` is
    "user" in place of "group". `warnings` are doubts about the rows, which a fit keeps.
    """

    values: np.ndarray
    by: str | None = None
    group: np.ndarray | None = None
    group_names: np.ndarray | None = None
    user: np.ndarray | None = None
    user_names: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def to_array(self) -> np.ndarray:
        """Of shape (groups, samples) and padded with 0, for `channel.fit_mean_snr`; or a link's."""
        if self.group is None:
            return self.values
        counts = np.bincount(self.group)
        padded = np.zeros((len(counts), counts.max()))
        padded[np.arange(counts.max()) < counts[:, None]] = self.values[
            np.argsort(self.group, kind="stable")
        ]
        return padded


def read_samples(path: FilePath, *, as_link: bool = False, **options: Unpack[Options]) -> Samples:
    """Read `snr_db` or `snr` beside `user`, `group` or both; or a link's `gain_db` or `gain`.

    With `as_link`, all the SNRs are the satellite link's, and stand for its gain at a relay power
    of 0 dB. The `options` say how to read a table with other names, units or rows.
    """
    if as_link:
        wanted = Wanted([], ["snr", "gain"], unused=["slot", *_OWNERS])
    else:
        wanted = Wanted(_OWNERS, ["snr", "gain"], owners=_OWNERS, unused=["slot"])
    table = read_table(path, wanted, options)
    if as_link or table.layout.is_gain:
        samples = Samples(table.linear()[:, 0])
    else:
        samples = _by_columns(table) if table.layout.wide else _by_rows(table)
    table.report()
    return dataclasses.replace(samples, warnings=tuple(table.doubts))


def _by_rows(table: Table) -> Samples:
    by = "group" if "group" in table else "user"
    group, names = table.names(by)
    snr = table.linear(allow_zero=False)[:, 0]
    if by == "user" or "user" not in table:
        return Samples(snr, by, group, names)
    user, user_names = table.names("user")
    table.of_each_group(group, user, "group", "this user is in another group")
    return Samples(snr, by, group, names, user, user_names)


def _by_columns(table: Table) -> Samples:
    snr, names = table.linear(allow_zero=False), table.users_of_columns()
    heard = ~np.isnan(snr).all(0)
    if not heard.any():
        raise ValueError(f"{table.path}: every user's column is blank")
    if not heard.all():
        table.notices.append(f"with no samples, and so left out: {listed(names[~heard], 10)}")
    present = ~np.isnan(snr := snr[:, heard])
    return Samples(snr[present], "user", np.nonzero(present)[1], names[heard])
