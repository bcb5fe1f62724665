"""Which of a file's columns are ours."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from hstc_jax.tables._headers import CHANNEL, canonical, is_pattern, kind_of, matching

TARGET = "target_rate"  # or rate; where both stand, as in our own output, this is the target
FIT_WARNINGS = "fit_warnings"
CN0, POWER = "cn0_dbhz", "power_dbm"
_BY_FLAG = [CN0, POWER, CHANNEL]  # values that no header gives by itself
_CONVERTED = {"cn0": CN0, "power": POWER}
OWNERS = ("user", "group", "users")
_JOINED = ("user", "group", "slot")  # several columns can make up one such name


@dataclass(frozen=True)
class Wanted:
    """What a reader looks for, and then the checked `Options`, which the user gave.

    Attributes:
        ours: the columns that it uses if they are there.
        quantities: what the values may be, in order of preference, without a unit.
        required: those of `ours` that must be there.
        owners: one of these columns must say whose each SNR is.
        unused: may be named with --column, so that one set of flags serves several commands.
        has_common_rate: the caller gives one rate, so a column of them is not read.
    """

    ours: Sequence[str]
    quantities: Sequence[str] = ()
    required: Sequence[str] = ()
    owners: Sequence[str] = ()
    unused: Sequence[str] = ()
    has_common_rate: bool = False
    _: KW_ONLY
    columns: dict[str, list[str]]
    where: dict[str, list[str]]
    exclude: dict[str, list[str]]
    bandwidth_hz: float | None = None
    noise_dbm: float | None = None
    skip_blank: bool = False
    users_in: str | None = None
    as_is: bool = False

    @property
    def converts(self) -> str | None:
        """The kind of column, "cn0" or "power", that is to be made an SNR."""
        if self.bandwidth_hz is not None:
            return "cn0"
        return None if self.noise_dbm is None else "power"

    @functools.cached_property
    def values(self) -> list[str]:
        """The names that a column of values can have without a flag."""
        return [name + ending for name in self.quantities for ending in ("_db", "")]

    @functools.cached_property
    def shown(self) -> list[str]:
        """All those names, as a message lists them."""
        columns = ["rate" if x == TARGET else x for x in self.ours if x != FIT_WARNINGS]
        return [*columns, *self.values]

    @functools.cached_property
    def of_means(self) -> bool:
        return "mean_snr" in self.quantities

    @functools.cached_property
    def of_samples(self) -> bool:
        return "gain" in self.quantities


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


def named_by_flags(wanted: Wanted) -> dict[str, list[str]]:
    """The headers that the user gave, under our own spelling of each name."""
    known = [*wanted.ours, *wanted.values, *_BY_FLAG * bool(wanted.values), *wanted.unused]
    spelling = {canonical(name): name for name in known}
    named: dict[str, list[str]] = {}
    for ours, theirs in wanted.columns.items():
        if canonical(ours) not in spelling:
            if canonical(ours) == canonical(TARGET) and wanted.has_common_rate:
                raise ValueError("give --rate or --column rate, not both")
            choices = ", ".join([*wanted.shown, *_BY_FLAG])
            raise ValueError(f"in --column OURS=THEIRS, OURS is one of {choices}; not {ours!r}")
        named.setdefault(spelling[canonical(ours)], []).extend(theirs)
    return named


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
    named = named_by_flags(wanted)
    places = {ours: columns_called(header, theirs) for ours, theirs in named.items()}
    taken = {place for found in places.values() for place in found}
    free = ["" if place in taken else cell for place, cell in enumerate(header)]
    for ours in wanted.ours:
        if ours not in places and (found := _called_as_ours(free, ours)):
            places[ours] = found

    values = [ours for ours in named if ours in (*wanted.values, *_BY_FLAG)]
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
