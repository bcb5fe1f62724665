"""Tables of channel statistics: groups of users, and a satellite link."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hstc_jax._core.domains import DOMAINS
from hstc_jax.files._table import TARGET, FilePath, Table, read_table

if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician


@dataclass(frozen=True)
class Groups:
    """`mean_snr` is linear. Each group's `users` and target `rate` are None if not listed."""

    names: np.ndarray
    mean_snr: np.ndarray
    users: list[list[str]] | None
    rate: np.ndarray | None = None


def read_groups(path: FilePath, *, rates: bool = True) -> Groups:
    """Read the columns `group`, `mean_snr_db` or `mean_snr`, and perhaps `user` or `users`.

    With `rates`, a column `rate` holds the groups' targets.
    """
    table = read_table(
        path, ["group", "mean_snr_db", "mean_snr", "user", "users", *[TARGET] * rates]
    )
    group, names = table.names(table.require("group"))
    mean_snr = table.linear("mean_snr", allow_zero=False)
    if "user" not in table:
        table.refuse_repeats(group, "group")
    mean_snr = table.of_each_group(
        mean_snr, group, table.require("mean_snr_db", "mean_snr"), "this group has another mean SNR"
    )
    if (rate := table.targets()) is not None:
        rate = table.of_each_group(rate, group, TARGET, "this group has another rate")
    listed = "user" in table or "users" in table
    return Groups(names, mean_snr, _members(table, group, len(names)) if listed else None, rate)


def _members(table: Table, group: np.ndarray, count: int) -> list[list[str]]:
    column = table.require("user", "users")
    codes, cells = table.names(column)
    members: list[list[str]] = [[] for _ in range(count)]
    separator = r"[;,|\n]" if re.search(r"[;,|\n]", " ".join(cells)) else r"\s"
    seen: dict[str, int] = {}
    for index, cell in enumerate(cells[codes]):
        users = (
            [cell]
            if column == "user"
            else [*filter(None, map(str.strip, re.split(separator, cell)))]
        )
        if not users:
            raise table.error(index, column, "the cell lists no user")
        for user in users:
            if user in seen:
                raise table.error(index, column, f"{user!r} is already in row {seen[user]}")
            seen[user] = table.rows[index]
        members[group[index]] += users
    return members


def read_link(path: FilePath) -> "ShadowedRician":
    """Read one row of `b0`, `m` and `omega`, as in a link's fit.csv."""
    table = read_table(path, list(DOMAINS))
    if len(table.rows) > 1:
        raise ValueError(f"{path}: a link has one row of b0, m and omega, not {len(table.rows)}")
    numbers = [table.numbers(table.require(name)).item() for name in DOMAINS]
    from hstc_jax.channel import ShadowedRician  # a bad table is refused before JAX loads

    return ShadowedRician(*numbers)
