"""A table of samples: users' SNRs, or the satellite link's power gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from hstc_jax.tables._layout import listed
from hstc_jax.tables._options import Options, Wanted
from hstc_jax.tables._reading import FilePath, reading
from hstc_jax.tables._table import Table

_OWNERS = ("user", "group")


@dataclass(frozen=True)
class Samples:
    """Measured samples of users' SNRs or of a link's gain, from `read_samples`.

    A link's samples have only `values` and `warnings`.

    Attributes:
        values: (samples,) the linear values.
        by: "group", or "user" where the table lists users alone and each is its own group.
        group: (samples,) each sample's index in `group_names`.
        group_names: the groups' names.
        user: (samples,) each sample's index in `user_names`.
        user_names: the users' names.
        warnings: doubts about the rows, which a fit keeps.
    """

    values: np.ndarray
    by: str | None = None
    group: np.ndarray | None = None
    group_names: np.ndarray | None = None
    user: np.ndarray | None = None
    user_names: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def to_array(self) -> np.ndarray:
        """Lay the samples out as `channel`'s fits take them.

        Returns:
            (groups, samples) linear SNRs, padded with 0. For a link, its (samples,) gains.

        Example:
            >>> from hstc_jax import files
            >>> files.read_samples("samples/snr_samples.csv").to_array().shape
            (6, 180)
        """
        if self.group is None:
            return self.values
        counts = np.bincount(self.group)
        padded = np.zeros((len(counts), counts.max()))
        by_group = np.argsort(self.group, kind="stable")
        padded[np.arange(counts.max()) < counts[:, None]] = self.values[by_group]
        return padded


def read_samples(path: FilePath, *, as_link: bool = False, **options: Unpack[Options]) -> Samples:
    """Read a table with a measured sample in each row, for `fit`.

    For users it has `snr_db` or `snr`, beside `user`, `group` or both. For the satellite link it
    has `gain_db` or `gain`.

    Args:
        path: the file, which may be CSV, TSV, xlsx, MATLAB, NumPy, HDF5, netCDF or JSON.
        as_link: take all the SNRs as the satellite link's. They then stand for its gain at a relay
            power of 0 dB.
        **options: how to read a table with other names, units or rows. They are `columns`, `where`,
            `exclude`, `bandwidth_hz`, `noise_dbm`, `skip_blank`, `users_in` and `as_is`, and the
            help of `files` describes them.

    Returns:
        The `Samples`.

    Example:
        >>> from hstc_jax import files
        >>> files.read_samples("samples/link_samples.csv").values.shape
        (3000,)
    """
    owners, unused = ((), ["slot", *_OWNERS]) if as_link else (_OWNERS, ["slot"])
    wanted = Wanted(owners, ["snr", "gain"], owners=owners, unused=unused)
    with reading(path, wanted.given(options)) as table:
        if as_link or table.layout.is_gain:
            return Samples(table.linear()[:, 0], warnings=tuple(table.doubts))
        return _of_users(table)


def _of_users(table: Table) -> Samples:
    by = "group" if "group" in table and not table.layout.wide else "user"
    (group, names), snr = table.owners(by), table.linear(allow_zero=False)
    group, snr = group[~np.isnan(snr)], snr[~np.isnan(snr)]
    heard, user, user_names = np.bincount(group, minlength=len(names)) > 0, None, None
    if not heard.any():
        raise ValueError("every user's column is blank")
    if not heard.all():
        table.notices.append(f"with no samples, and so left out: {listed(names[~heard], 10)}")
        group, names = (heard.cumsum() - 1)[group], names[heard]
    if by == "group" and "user" in table:
        user, user_names = table.names("user")
        table.of_each_group(group, user, "group", "this user is in another group")
    return Samples(snr, by, group, names, user, user_names, tuple(table.doubts))
