"""Tables of channel statistics: groups of users, and a satellite link."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np

from hstc_jax._core.domains import DOMAINS
from hstc_jax.tables._options import FIT_WARNINGS, TARGET, Options, Wanted
from hstc_jax.tables._reading import FilePath, reading
from hstc_jax.tables._table import Table

if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician

_FIT_FIRST = "; if the rows are samples, hstc fit makes a table of their means"


@dataclass(frozen=True)
class Groups:
    """Named groups of users and their channel statistics, from `read_groups`.

    Attributes:
        names: (M,) the groups' names.
        mean_snr: (M,) their linear mean SNRs.
        users: a list of each group's users, or None if the table lists none.
        rate: (M,) each group's target in bit/s/Hz, or None if the table gives none.
    """

    names: np.ndarray
    mean_snr: np.ndarray
    users: list[list[str]] | None
    rate: np.ndarray | None = None


def read_groups(path: FilePath, *, rates: bool = True, **options: Unpack[Options]) -> Groups:
    """Read a table of groups and their mean SNRs.

    It needs the columns `group`, and `mean_snr_db` or `mean_snr`. It may have `user` or `users`.

    Args:
        path: the file, or the folder of a fit.
        rates: read the groups' targets from a column `rate`, if there is one.
        **options: how to read a table with other names, units or rows. They are `columns`, `where`,
            `exclude`, `bandwidth_hz`, `noise_dbm`, `skip_blank`, `users_in` and `as_is`, and the
            help of `files` describes them.

    Returns:
        The `Groups`.

    Example:
        >>> from hstc_jax import files
        >>> print(files.read_groups("samples/groups.csv").names[:2])
        ['harbour' 'ridge']
    """
    columns = ["group", "user", "users", *[TARGET] * rates, FIT_WARNINGS]
    wanted = Wanted(columns, ["mean_snr"], owners=["group"], has_common_rate=not rates)
    with reading(_file_or_fit(path), wanted.given(options)) as table:
        return _groups_in(table)


def _file_or_fit(path: FilePath) -> Path:
    return Path(path) / "fit.csv" if Path(path).is_dir() else Path(path)


def _groups_in(table: Table) -> Groups:
    wide = table.layout.wide
    if wide and len(table) > 1:
        raise ValueError(
            f"a column for each group needs one row of means, not {len(table):,}; "
            f"keep one with --where{_FIT_FIRST}"
        )
    group, names = table.owners("group")
    group, means, rate = group.ravel(), table.linear(allow_zero=False).ravel(), table.targets()
    if not (present := ~np.isnan(means)).any():
        raise table.error(0, table.value, "this and every other group is blank")
    if wide:
        return Groups(names[present], means[present], None, None if rate is None else rate[present])
    if "user" not in table:
        table.refuse_repeats(group, "group", lambda: _FIT_FIRST)
    means = table.of_each_group(means, group, table.value, "this group has another mean SNR")
    if rate is not None:
        rate = table.of_each_group(rate, group, TARGET, "this group has another rate")
    listed = "user" in table or "users" in table
    return Groups(names, means, _members(table, group, len(names)) if listed else None, rate)


def _members(table: Table, group: np.ndarray, count: int) -> list[list[str]]:
    if "user" in table and "users" in table:
        raise ValueError("keep only one of the columns user and users")
    column = "user" if "user" in table else "users"
    codes, cells = table.names(column)
    members: list[list[str]] = [[] for _ in range(count)]
    separator = r"[;,|\n]" if re.search(r"[;,|\n]", " ".join(cells)) else r"\s"
    seen: dict[str, int] = {}
    for index, cell in enumerate(cells[codes]):
        listed = [cell] if column == "user" else re.split(separator, cell)
        users = [*filter(None, map(str.strip, listed))]
        if not users:
            raise table.error(index, column, "the cell lists no user")
        for user in users:
            if user in seen:
                raise table.error(index, column, f"{user!r} is already in row {seen[user]}")
            seen[user] = table.cells.numbers[index]
        members[group[index]] += users
    return members


def read_link(path: FilePath) -> "ShadowedRician":
    r"""Read a satellite link's fading from a table with one row of `b0`, `m` and `omega`.

    Args:
        path: the file, such as a link's fit.csv, or the folder of that fit.

    Returns:
        A `channel.ShadowedRician`.

    Example:
        >>> from hstc_jax import files, link
        >>> with open("link.csv", "w") as file:
        ...     print("b0,m,omega", "0.126,10.1,0.835", sep="\n", file=file)
        >>> files.read_link("link.csv")
        ShadowedRician(b0=0.126, m=10.1, omega=0.835)
    """
    wanted = Wanted([*DOMAINS, FIT_WARNINGS], required=list(DOMAINS))
    with reading(_file_or_fit(path), wanted) as table:
        if len(table) > 1:
            raise ValueError(f"a link has one row of b0, m and omega, not {len(table)}")
        numbers = [table.numbers(name).item() for name in DOMAINS]
    from hstc_jax.channel import ShadowedRician  # a bad table is refused before JAX loads

    return ShadowedRician(*numbers)
