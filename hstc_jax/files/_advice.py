"""What a refusal says: the columns that were found, and the flags that would read them."""

import contextlib
import dataclasses
import itertools
import re
import shlex
from collections.abc import Iterable, Sequence

from hstc_jax.files._headers import DB, LINEAR, kind_of, matching, unit_in, words_of
from hstc_jax.files._layout import CN0, OWNERS, POWER, Layout, Wanted, listed, locate, score
from hstc_jax.files._options import Reading
from hstc_jax.files._rows import Row, Rows, Sheet, find_header
from hstc_jax.files._units import column_flag

_MOST_LISTED = 40
_NUMBER = re.compile(r"\s*[-+−]?[\d.,]+([eE][-+]?\d+)?\s*")
_SPLITS_A_USER = re.compile(
    r"\b(signal|gateway|gw|receiver|antenna|band|channel|constellation|gnss|system|frequency)\b"
)


def refusal(problem: str, sheets: Sequence[Sheet], wanted: Wanted, reading: Reading) -> ValueError:
    def likeness(cells: Sequence[str]) -> float:
        words = [cell for cell in cells if cell.strip() and not _NUMBER.fullmatch(cell)]
        known = sum(kind_of(cell) is not None for cell in words[:200])
        return score(wanted, reading, cells) + known + len(words) / (1 + len(words))

    rows = find_header(sheets, likeness)
    if rows is None:
        return ValueError(problem)
    names = listed([*filter(str.strip, rows.header)], _MOST_LISTED, 100)
    advice = ""
    with contextlib.suppress(ValueError):
        found = {
            ours: theirs
            for ours, theirs in reading.columns.items()
            if all(matching(rows.header, name) for name in theirs)
        }
        layout = locate(rows.header, wanted, dataclasses.replace(reading, columns=found))
        advice = _advice(rows, layout, wanted, reading) if wanted.quantities else ""
    return ValueError(f"{problem}. Row {rows.sheet.top[rows.index][0]} has {names}{advice}")


def _advice(rows: Rows, layout: Layout, wanted: Wanted, reading: Reading) -> str:
    kinds: dict[str | None, list[int]] = {}
    for place, cell in enumerate(rows.header):
        kinds.setdefault(kind_of(cell), []).append(place)
    owner = [x for ours in OWNERS for x in layout.places.get(ours, [])] or kinds.get("user", [])[:1]
    sample = _padded(rows, rows.first)

    flags: list[str] = []
    note, wide = "", layout.wide
    if layout.value is None:
        if wanted.of_means and not kinds.keys() & {"mean_snr", "mean_cn0", "mean_power"}:
            return (
                ". If the rows are samples, hstc fit makes such a table of them; if a column holds "
                "the means, name it with --column mean_snr_db=NAME"
            )
        flags, note, wide = _value_flags(rows.header, kinds, wanted, reading, shared=bool(owner))
    elif layout.value in wanted.quantities and layout.value not in layout.given:
        (place,) = layout.places[layout.value]
        if any(row[place].strip().startswith(("-", "−")) for row in sample):
            flags = [column_flag(f"{layout.value}_db", rows.header[place])]
    if layout.lacks_owner(wanted) and not wide:
        flags.append(column_flag(wanted.owners[0], rows.header[owner[0]] if owner else "NAME"))
        if not owner and "gain" in wanted.quantities:
            note += "; or, if these are the satellite link's samples, --as-link in place of a user"
    if owner and not wide and "slot" in wanted.columns:
        flags += _separating(rows.header, sample, owner, layout.places.get("slot", []), reading)
    return f". Try {' '.join(flags)}{note}" if flags else ""


def _padded(rows: Rows, some: Iterable[Row]) -> list[list[str]]:
    return [[*row, *[""] * len(rows.header)] for _, row in some if "".join(row).strip()]


def _value_flags(
    header: Sequence[str],
    kinds: dict[str | None, list[int]],
    wanted: Wanted,
    reading: Reading,
    *,
    shared: bool,
) -> tuple[list[str], str, bool]:
    """The flags, a note on them, and whether they make a user of each column."""
    stem = wanted.quantities[0]
    choices = {
        "snr": (f"{stem}_db", []),
        "cn0": (CN0, ["--bandwidth-hz HZ"] * (reading.bandwidth_hz is None)),
        "power": (POWER, ["--noise-dbm DBM"] * (reading.noise_dbm is None)),
    }
    for kind in [reading.converts] if reading.converts else choices:
        (ours, more), places = choices[kind], kinds.get("mean_" * wanted.of_means + kind, [])
        names = [header[place].strip() for place in places[: 1 if shared else None]]
        unit = unit_in(names[0]) if names else None
        if not names or (kind == "snr" and unit not in (None, DB, LINEAR)):
            continue
        ours = stem if unit == LINEAR else ours
        start = _common_start(names).rstrip("0123456789")
        end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
        pattern = f"{start}*{end.lstrip('0123456789')}"
        theirs = [pattern] if len(names) > 1 and matching(header, pattern) == places else names
        note = f" ({stem} in place of {ours}, if it is linear)" * (kind == "snr" and unit is None)
        return [*(column_flag(ours, name) for name in theirs), *more], note, len(names) > 1
    return [column_flag(choices[reading.converts or "snr"][0], "NAME")], "", False


def _common_start(names: Sequence[str]) -> str:
    same = itertools.takewhile(lambda letters: len({*letters}) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same)


def _separating(
    header: Sequence[str],
    sample: Sequence[Sequence[str]],
    owner: Sequence[int],
    slot: Sequence[int],
    reading: Reading,
) -> list[str]:
    """The flags under which no user of the sample stands twice in a slot."""
    keys = [*owner, *slot, *(x for name in reading.where for x in matching(header, name))]
    times = [] if slot else [x for x, cell in enumerate(header) if kind_of(cell) == "time"]

    def distinct(places: Sequence[int]) -> int:
        return len({tuple(row[place] for place in places) for row in sample})

    flags = []
    best = max(times, key=lambda place: distinct([*keys, place]), default=None)
    if best is not None and distinct([*keys, best]) > distinct(keys):
        flags, keys = [column_flag("slot", header[best])], [*keys, best]
    for place, cell in enumerate(header):
        if _SPLITS_A_USER.search(words_of(cell)) and kind_of(cell) is None:
            few = distinct([place]) <= 10
            if few and distinct([*keys, place]) > distinct(keys):
                value = next((row[place].strip() for row in sample if row[keys[0]].strip()), "")
                flags.append(f"--where {shlex.quote(f'{cell.strip()}={value}')}")
                keys = [*keys, place]
    return flags


def for_a_repeat(rows: Rows, numbers: Sequence[int], layout: Layout, reading: Reading) -> str:
    """What would tell apart the two rows of these `numbers`, which have one user and slot."""
    before = itertools.takewhile(lambda row: row[0] <= max(numbers), rows.body())
    sample = _padded(rows, [*(row for row in before if row[0] in numbers), *rows.first])
    owner, slot = layout.places["user"], layout.places.get("slot", [])
    flags = _separating(rows.header, sample, owner, slot, reading)
    if flags:
        return f"; try {' '.join(flags)}"
    return "; keep one with --where" if slot else "; name a column of slots with --column slot=NAME"
