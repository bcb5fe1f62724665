"""The groups and the satellite link that `hstc select` is given."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hstc_jax._domains import DOMAINS
from hstc_jax._text import unknown
from hstc_jax.cli._table import Table, read_table

if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician


class GroupList(NamedTuple):
    """`users` holds each group's users, or is None if the file does not list them."""

    names: np.ndarray
    mean_snr: np.ndarray
    users: list[list[str]] | None


def read_groups(path: Path) -> GroupList:
    table = read_table(path, ["group", "mean_snr_db", "mean_snr", "user", "users"])
    group, names = table.names(table.require("group"))
    mean_snr = table.linear("mean_snr", allow_zero=False)
    if "user" not in table:
        table.refuse_repeats(group, "group")
    first = np.unique(group, return_index=True)[1]
    for index in np.flatnonzero(mean_snr != mean_snr[first][group])[:1]:
        problem = f"this group has another mean SNR in row {table.rows[first[group[index]]]}"
        raise table.error(index, table.require("mean_snr_db", "mean_snr"), problem)
    listed = "user" in table or "users" in table
    return GroupList(names, mean_snr[first], _members(table, group, len(names)) if listed else None)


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


def chosen_fading(
    shadowing: str | None,
    elevation: float | None,
    file: Path | None,
    parameters: tuple[float | None, ...],
) -> "ShadowedRician | None":
    from hstc_jax.channel._shadowed_rician import PRESETS, ShadowedRician

    numbers = [value for value in parameters if value is not None]
    if sum(given is not None for given in (shadowing, elevation, file, numbers or None)) > 1:
        raise ValueError("give only one of --shadowing, --elevation, --link, and --b0 --m --omega")
    if shadowing is not None:
        if shadowing not in PRESETS:
            raise unknown("shadowing", shadowing, PRESETS)
        return PRESETS[shadowing]
    if elevation is not None:
        return ShadowedRician.from_elevation(elevation)
    if file is not None:
        table = read_table(file, list(DOMAINS))
        if len(table.rows) > 1:
            raise ValueError(
                f"{file}: a link has one row of b0, m and omega, not {len(table.rows)}"
            )
        numbers = [table.numbers(table.require(name)).item() for name in DOMAINS]
    if 0 < len(numbers) < len(DOMAINS):
        raise ValueError("give --b0, --m and --omega together")
    return ShadowedRician(*numbers) if numbers else None
