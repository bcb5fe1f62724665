"""Users who share a name, as satellite 2 of GPS and of Galileo do, and what parts them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hstc_jax.tables._cells import Cells
from hstc_jax.tables._headers import canonical, is_number, kind_of, words_of
from hstc_jax.tables._layout import OWNERS, Layout, quoted
from hstc_jax.tables._rows import Rows
from hstc_jax.tables._units import column_flag

_SYSTEM = re.compile(r"\b(constellation|gnss|system|network|pan)(id|type)?\b")
_PATH = re.compile(r"\b(signal|gateway|gw|receiver|antenna|band|channel|frequency)\b")
_MOST_VALUES = 10  # in a column that parts users
_MOST_COLUMNS = 12


def names_a_system(header: str) -> bool:
    return bool(_SYSTEM.search(words_of(header)))


def _is_a_time(header: str) -> bool:
    return kind_of(header) == "time" or canonical(header) == "slot"


def _is_named_so(header: str) -> bool:
    return names_a_system(header) or bool(_PATH.search(words_of(header)))


def telling_columns(rows: Rows) -> list[int]:
    """The columns of times, and those that could part users, by their name or by their words."""
    times, named, words = [], [], []
    for place, header in enumerate(rows.header[:1000]):
        top = {row[place].strip() for _, row in rows.first if place < len(row)} - {""}
        if _is_a_time(header):
            times.append(place)
        elif (kind := kind_of(header)) is None and _is_named_so(header):
            named.append(place)
        elif (
            kind in (None, "user") and 0 < len(top) <= _MOST_VALUES and not any(map(is_number, top))
        ):
            words.append(place)
    return times[:_MOST_COLUMNS] + (named + words)[:_MOST_COLUMNS]


def _distinct(cells: Cells, places: Sequence[int]) -> int:
    codes = np.zeros(len(cells), int)
    for more, values in map(cells.coded, places):
        codes = pd.factorize(codes * len(values) + more)[0]
    return int(codes.max(initial=-1)) + 1


def parting(
    rows: Rows, cells: Cells, owner: Sequence[int], slot: Sequence[int], *, has_slots: bool
) -> tuple[int | None, list[int]]:
    """The column of times, unless the `slot` is known, and those that part a name at one time.

    Samples with no time repeat a name as a matter of course, so only a system parts those.
    """
    header, keys = rows.header, [*owner, *slot]
    columns = [place for place in telling_columns(rows) if place not in keys]
    times = [x for x in columns if _is_a_time(header[x])]
    time = max([] if slot else times, key=lambda x: _distinct(cells, [*keys, x]), default=None)
    if time is not None and (
        not has_slots or _distinct(cells, [*keys, time]) > _distinct(cells, keys)
    ):
        keys.append(time)
    else:
        time = None
    is_timed, parts = has_slots or time is not None, list[int]()
    for place in (x for x in columns if x not in times and len(cells.coded(x)[1]) <= _MOST_VALUES):
        if names_a_system(header[place]):  # its satellites may never be in view together
            parts_them = _distinct(cells, [*owner, place]) > _distinct(cells, owner)
        else:
            before, after = (_distinct(cells, [*keys, *parts, *x]) for x in ([], [place]))
            is_enough = _is_named_so(header[place]) or after == len(cells)
            parts_them = is_timed and is_enough and after > before
        parts += [place] * parts_them
    return time, parts


def merged_users(rows: Rows, cells: Cells, layout: Layout) -> list[str]:
    """A doubt about samples, if one name in them stands for several users."""
    ours = next(x for x in OWNERS if x in layout.places)
    owner = layout.places[ours]
    parts = [x for x in parting(rows, cells, owner, [], has_slots=False)[1] if x not in layout.used]
    if not parts or (ours == "group" and not any(names_a_system(rows.header[x]) for x in parts)):
        return []
    named = [*parts, *(owner if ours not in layout.given else [])]
    flags = " ".join(column_flag(ours, rows.header[place]) for place in named)
    return [
        f"a name in {quoted(rows.header, owner)} stands for rows that {quoted(rows.header, parts)} "
        f"tells apart, and they are fitted as one; to part them, add {flags}"
    ]
