"""Which of a file's columns are ours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hstc_jax.tables._headers import canonical, is_pattern, kind_of, matching
from hstc_jax.tables._options import BY_FLAG, CN0, POWER, Wanted

_CONVERTED = {"cn0": CN0, "power": POWER}
OWNERS = ("user", "group", "users")
_JOINED = ("user", "group", "slot")  # several columns can make up one such name


@dataclass(frozen=True)
class Layout:
    """The `places` of our columns in the header.

    Attributes:
        value: the key in `places` of the SNRs or gains, if there are any.
        given: the keys that a flag named.
        wide: whether the values are in a column for each user.
    """

    places: dict[str, list[int]]
    value: str | None
    given: frozenset[str]
    wide: bool

    @property
    def used(self) -> list[int]:
        return [place for places in self.places.values() for place in places]

    @property
    def value_places(self) -> list[int]:
        return self.places[self.value] if self.value else []

    @property
    def is_gain(self) -> bool:
        return self.value in ("gain", "gain_db")

    def lacks_owner(self, wanted: Wanted) -> bool:
        needed = wanted.owners and not (self.wide or self.is_gain)
        return bool(needed and not self.places.keys() & wanted.owners)


class NoSuchColumn(ValueError):
    pass


def score(wanted: Wanted, cells: Sequence[str]) -> int:
    """How much a row looks like the header."""
    words = [cell for cell in cells if not cell[:1].isdigit()]  # spares the rows of a wide table
    own = {*map(canonical, words)} & {*map(canonical, [*wanted.ours, *wanted.values])}
    given = [name for names in wanted.columns.values() for name in names]
    named = {place for name in given for place in matching(cells, name)}
    return len(own) + 2 * len(named) + len(_converted(cells, wanted)[:1])


def _converted(header: Sequence[str], wanted: Wanted) -> list[int]:
    """The columns that --bandwidth-hz or --noise-dbm would be for."""
    if wanted.converts is None:
        return []
    ours, kind = _CONVERTED[wanted.converts], "mean_" * wanted.of_means + wanted.converts
    exact = [place for place, cell in enumerate(header) if cell.strip().casefold() == ours]
    return exact or [place for place, cell in enumerate(header) if kind_of(cell) == kind]


def locate(header: Sequence[str], wanted: Wanted) -> Layout:
    named = wanted.columns
    places = {ours: columns_called(header, theirs) for ours, theirs in named.items()}
    taken = {place for found in places.values() for place in found}
    free = ["" if place in taken else cell for place, cell in enumerate(header)]
    for ours in wanted.ours:
        if ours not in places and (found := _called_as_ours(free, ours)):
            places[ours] = found

    values = [ours for ours in named if ours in (*wanted.values, *BY_FLAG)]
    if not values and wanted.values:
        found_values = _values(free, wanted)
        places, values = places | found_values, list(found_values)
    if len(values) > 1:
        both = " and ".join(values)
        raise ValueError(f"keep only one of the columns {both}, or choose with --column")
    for ours in named.keys() - values:
        if len(places[ours]) > (len(named[ours]) if ours in _JOINED else 1):
            raise ValueError(f"{quoted(header, places[ours])} cannot all be {ours}; name one")

    value = values[0] if values else None
    alone = bool(wanted.owners) and not places.keys() & OWNERS and "gain" not in str(value)
    wide = value in named and (len(places[value]) > 1 or (alone and is_pattern(named[value][0])))
    used = {ours: found for ours, found in places.items() if ours not in wanted.unused}
    return Layout(used, value, frozenset(named), wide)


def locate_all(header: Sequence[str], wanted: Wanted) -> Layout:
    """It refuses a header that lacks something."""
    layout = locate(header, wanted)
    missing = [wanted.values] * (layout.value is None and bool(wanted.values))
    missing += [list(wanted.owners)] * layout.lacks_owner(wanted)
    missing += [[name] for name in wanted.required if name not in layout.places]
    if missing:
        needs = ", and a column ".join(" or ".join(names) for names in missing)
        raise NoSuchColumn(f"the header needs a column {needs}")
    columns = quoted(header, layout.value_places)
    if layout.wide and (layout.is_gain or not wanted.owners):
        raise ValueError(f"a link's samples are one column, but {columns} are named")
    for ours in layout.given & {*OWNERS} if layout.wide else ():
        raise ValueError(f"{columns} are a user each, so leave out --column {ours}")
    return layout


def _values(header: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    converted = _converted(header, wanted)
    if wanted.converts and len(converted) == 1:
        return {_CONVERTED[wanted.converts]: converted}
    for quantity in wanted.quantities if not converted else ():
        found = {ours: _called_as_ours(header, ours) for ours in (f"{quantity}_db", quantity)}
        if any(found.values()):
            return {ours: places for ours, places in found.items() if places}
    return {}


def _called_as_ours(header: Sequence[str], ours: str) -> list[int]:
    matches = [place for place, cell in enumerate(header) if canonical(cell) == canonical(ours)]
    matches = [place for place in matches if header[place].strip().casefold() == ours] or matches
    if len(matches) > 1:
        raise ValueError(f"the columns {quoted(header, matches)} both mean {ours}; keep one")
    return matches


def columns_called(header: Sequence[str], names: Sequence[str]) -> list[int]:
    places: list[int] = []
    for name in names:
        found = matching(header, name)
        if not found:
            raise NoSuchColumn(f"no column {'matches' if is_pattern(name) else 'is'} {name!r}")
        if len(found) > (len({header[x].strip() for x in found}) if is_pattern(name) else 1):
            raise ValueError(f"{name!r} means each of {quoted(header, found)}; rename one")
        places += found
    return list(dict.fromkeys(places))


def quoted(header: Sequence[str], places: Sequence[int]) -> str:
    shown = [repr(header[place].strip()[:100]) for place in places[:3]]
    return " and ".join(shown + [f"{len(places) - 3} more"] * (len(places) > 3))


def listed(texts: Sequence[str] | np.ndarray, most: int, width: int | None = None) -> str:
    """The first of them in quotation marks, each cut to `width`."""
    shown = [repr(text.strip()[:width]) for text in texts[:most]]
    return ", ".join(shown + ["…"] * (len(texts) > most))
