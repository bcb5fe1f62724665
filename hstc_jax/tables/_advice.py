"""What a refusal says: the columns that were found, and the flags that would read them."""

import contextlib
import dataclasses
import functools
import itertools
import shlex
from collections.abc import Sequence

import numpy as np

from hstc_jax.tables import _filters, _headers
from hstc_jax.tables._arrays import columns_of, rows_of, usable
from hstc_jax.tables._cells import Cells, collect
from hstc_jax.tables._headers import DB, LINEAR, QUANTITIES, is_number, kind_of, matching, unit_in
from hstc_jax.tables._layout import OWNERS, listed, locate, score
from hstc_jax.tables._numbers import blanks, is_empty
from hstc_jax.tables._options import CN0, POWER, Wanted, column_flag
from hstc_jax.tables._rows import Sheet, find_header
from hstc_jax.tables._table import Table
from hstc_jax.tables._variables import Variables, beside, texts

_MAX_LISTED = 40
_Kinds = dict[str | None, list[int]]  # the places of each kind of column


def refusal(problem: str, sheets: Sequence[Sheet], wanted: Wanted) -> ValueError:
    def likeness(cells: Sequence[str]) -> float:
        words = [cell for cell in cells if cell.strip() and not is_number(cell)]
        known = sum(kind_of(cell) is not None for cell in words[:200])
        return score(wanted, cells) + known + len(words) / (1 + len(words))

    sheet = find_header(sheets, likeness)
    return ValueError(problem) if sheet is None else _about_rows(problem, sheet, wanted)


def refusal_of_arrays(problem: str, variables: Variables, wanted: Wanted) -> ValueError:
    def merit(name: str) -> tuple[bool, bool, bool, int]:
        size = variables[name].size
        is_ours = _headers.quantity_of(name) in QUANTITIES
        return size > 1, is_ours, kind_of(name) not in ("user", "time"), size

    def holds_numbers(name: str) -> bool:
        value = variables[name]
        if not isinstance(value, np.ndarray) or value.dtype.kind in "iufc" or not value.size:
            return True  # or its own fault is what to tell
        return any(map(is_number, texts(value.ravel()[:1000])))

    candidates, names = list(filter(holds_numbers, variables)), list(variables)
    if not candidates or not wanted.quantities:
        return ValueError(f"{problem}. It has {listed(names, _MAX_LISTED, 100) or 'none'}")
    name = max(candidates, key=merit)
    variables = beside(variables, name)
    value, columns = usable(variables, name), columns_of(variables, variables[name].size)
    if sum(variables[x].ndim == 1 for x in columns) > 1 and value.ndim == 1:
        return _about_rows(problem, rows_of([*columns.items()]), wanted)

    shapes = [f"{x!r}{' of shape ' * bool(y.ndim)}{y.shape or ''}" for x, y in variables.items()]
    stem, kind = wanted.quantities[0], _headers.quantity_of(name)
    advice = f"Try {column_flag(f'{stem}_db', name)}"
    if kind in ("cn0", "power"):
        kinds: _Kinds = {"mean_" * wanted.of_means + kind: [0]}
        advice = "Try " + " ".join(_value_flags([name], kinds, wanted, shared=True)[0])
    elif unit_in(name) == LINEAR:
        advice = f"Try {column_flag(stem, name)}"
    elif unit_in(name) is None and not any(x[:1] == "-" for x in texts(value.ravel()[:10_000])):
        advice += f" if it is in dB, or {column_flag(stem, name)} if it is linear"
    return ValueError(f"{problem}. It has {', '.join(shapes[:_MAX_LISTED])}. {advice}")


def _about_rows(problem: str, sheet: Sheet, wanted: Wanted) -> ValueError:
    names, advice = listed([*filter(str.strip, sheet.header)], _MAX_LISTED, 100), ""
    is_there = functools.partial(matching, sheet.header)
    found = {ours: theirs for ours, theirs in wanted.columns.items() if all(map(is_there, theirs))}
    with contextlib.suppress(ValueError):
        layout = locate(sheet.header, dataclasses.replace(wanted, columns=found))
        advice = _advice(Table(sheet, layout, wanted)) if wanted.quantities else ""
    place = "It" if sheet.arrays else f"Row {sheet.top[sheet.index][0]}"
    return ValueError(f"{problem}. {place} has {names}{advice}")


def _collect_again(table: Table, places: Sequence[int]) -> None:
    """From the whole file, since a second system or a first value may come late in it."""
    sheet = table.sheet
    places = [*places, *table.layout.used, *_filters.telling_columns(sheet)]
    try:
        table.cells = collect(sheet, [*places, *_filters.filter_places(table)], tag=sheet.tag)
        _filters.keep_filtered(table)
    except ValueError:  # a bad row or filter is named once the columns are found
        top = [[*row, *[""] * len(sheet.header)] for _, row in sheet.first if "".join(row).strip()]
        columns = {place: np.array([row[place] for row in top], object) for place in places}
        table.cells = Cells(columns, np.arange(len(top)), [])


def _advice(table: Table) -> str:
    known = {place: kind for place, x in enumerate(table.sheet.header) if (kind := kind_of(x))}
    _collect_again(table, list(known))
    header, layout, wanted, cells = table.sheet.header, table.layout, table.wanted, table.cells
    empty = {place for place, x in cells.columns.items() if len(x) and is_empty(x)}
    kinds: _Kinds = {}
    for place, kind in known.items():
        kinds.setdefault(kind, []).extend([place] * (place not in empty))
    owner = [x for ours in OWNERS for x in layout.places.get(ours, [])] or kinds.get("user", [])[:1]

    flags: list[str] = []
    note, wide, values = "", layout.wide, layout.value_places
    others = [x for _, y in table.sheet.first[:9] for k, x in enumerate(y) if x and k not in known]
    is_one_user = layout.lacks_owner(wanted) and "time" in kinds and all(map(is_number, others))
    is_one_user &= not (owner or layout.given or wanted.of_means)
    if empty >= {*values} or is_one_user:
        if wanted.of_means and not kinds.keys() & {f"mean_{kind}" for kind in QUANTITIES}:
            return (
                ". If the rows are samples, hstc fit makes such a table of them; if a column holds "
                "the means, name it with --column mean_snr_db=NAME"
            )
        flags, note, values = _value_flags(header, kinds, wanted, bool(owner), 2 - is_one_user)
        wide = len(values) > 1 or (is_one_user and "*" in flags[0])
    elif layout.value in wanted.quantities and layout.value not in layout.given:
        is_negative = any(cell.strip()[:1] in ("-", "−") for cell in cells.columns[values[0]])
        flags = [column_flag(f"{layout.value}_db", header[values[0]])] * is_negative
    if layout.lacks_owner(wanted) and not owner and len(values) < 2:
        by_name = column_flag(wanted.owners[0], "NAME")
        flags += [by_name] * (not wide)
        note += f"; if the rows are not all one user's, drop the * and add {by_name}" * wide
        if wanted.of_samples:
            note += "; or, if these are the satellite link's samples, --as-link in place of a user"
    elif owner and wanted.owners and not (wide or layout.is_gain):
        flags += _separating(table, owner)
    if flags and not (wide or wanted.skip_blank):
        flags += ["--skip-blank"] * any(blanks(cells.columns[x]).any() for x in values)
    return f". Try {' '.join(flags)}{note}" if flags else ""


def _value_flags(
    header: Sequence[str], kinds: _Kinds, wanted: Wanted, shared: bool, least: int = 2
) -> tuple[list[str], str, list[int]]:
    """The flags, a note on them, and the places that they name.

    One column is `shared` by all users, or else a pattern stands for the `least` columns or more.
    """
    stem = wanted.quantities[0]
    choices = {
        "snr": (f"{stem}_db", []),
        "sinr": (f"{stem}_db", []),
        "cn0": (CN0, ["--bandwidth-hz HZ"] * (wanted.bandwidth_hz is None)),
        "power": (POWER, ["--noise-dbm DBM"] * (wanted.noise_dbm is None)),
    }
    for kind in [wanted.converts] if wanted.converts else choices:
        (ours, more), places = choices[kind], kinds.get("mean_" * wanted.of_means + kind, [])
        names = [header[place].strip() for place in places[: 1 if shared else None]]
        unit = unit_in(names[0]) if names else None
        is_snr = ours not in (CN0, POWER)
        if not names or (is_snr and unit not in (None, DB, LINEAR)):
            continue
        ours = stem if unit == LINEAR else ours
        start = _common_start(names).rstrip("0123456789")
        end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
        pattern = f"{start}*{end.lstrip('0123456789')}"
        theirs = [pattern] if len(names) >= least and matching(header, pattern) == places else names
        note = f" ({stem} in place of {ours}, if it is linear)" * (is_snr and unit is None)
        return [*(column_flag(ours, name) for name in theirs), *more], note, places[: len(names)]
    return [column_flag(choices[wanted.converts or "snr"][0], "NAME")], "", []


def _common_start(names: Sequence[str]) -> str:
    same = itertools.takewhile(lambda letters: len({*letters}) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same)


def _separating(table: Table, owner: list[int]) -> list[str]:
    """The flags under which no two users share a name, and with slots none stands twice in one."""
    header, layout, has_slots = table.sheet.header, table.layout, "slot" in table.wanted.ours
    time, parts = _filters.parting(table, owner)
    # Two receivers of one user are two links to fit, but they are not two users to schedule.
    joined = [x for x in parts if _filters.names_a_system(header[x]) or not has_slots]
    ours = next((x for x in OWNERS if x in table), table.wanted.owners[0])
    flags = []
    if ours not in layout.places or joined:
        named = [*joined, *(owner if ours not in layout.given else [])]
        flags = [column_flag(ours, header[place]) for place in named]
    if has_slots and time is not None:
        flags.append(column_flag("slot", header[time]))
    for place in (x for x in parts if x not in joined):
        value = next(filter(str.strip, table.cells.columns[place]), "").strip()
        flags.append(f"--where {shlex.quote(f'{header[place].strip()}={value}')}")
    return flags


def for_a_repeat(table: Table) -> str:
    """What would tell apart two rows that have one user and slot."""
    _collect_again(table, [])
    if flags := _separating(table, table.layout.places["user"]):
        return f"{' of this slot' * ('slot' in table)}; try {' '.join(flags)}"
    if "slot" in table:
        return " of this slot; keep one with --where"
    return "; name a column of slots with --column slot=NAME"
