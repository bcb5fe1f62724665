"""An orbit file, of whichever kind it turns out to be."""

from __future__ import annotations

import fnmatch
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from hstc_jax import tables
from hstc_jax._core.text import errors_in, printable
from hstc_jax.orbits import _omm, _two_line
from hstc_jax.orbits._elements import ElementSet
from hstc_jax.tables import LOG, FilePath, Sheet, listed

_NO_DATA = re.compile(r"No (Sup)?GP data found|Invalid query:", re.IGNORECASE)
_MAX_BYTES, _MAX_SETS = 100_000_000, 200_000
_KINDS = "two-line or three-line elements, or OMM as CSV or JSON"


@dataclass(frozen=True)
class Orbits:
    """The satellites of an orbit file, from `read_orbits`, for `follow`.

    Attributes:
        path: the file that they came from.
    """

    path: Path
    _sets: dict[str, list[ElementSet]] = field(repr=False)
    _notices: tuple[str, ...] = field(default=(), repr=False)

    @property
    def names(self) -> list[str]:
        """Each one's name; its catalogue number if it has none; or both, if the name is shared."""
        return list(self._sets)


def read_orbits(path: FilePath, *, satellites: str | Sequence[str] = ()) -> Orbits:
    """Read satellites' orbits from a file. Nothing is downloaded.

    Args:
        path: a file of two-line or three-line elements, or of OMM as CSV or JSON.
        satellites: keep only those of these names or catalogue numbers. A name may hold the
            wildcards `*` and `?`.

    Returns:
        The `Orbits`.

    Example:
        >>> from hstc_jax import files
        >>> len(files.read_orbits("samples/constellation.tle").names)
        24
    """
    with errors_in(path):
        data = tables.read_bytes(Path(path), _MAX_BYTES, "an orbit file")
        _check_count(data.count(b"\n2 "))  # before any is read, where they are two-line sets
        sheets, document = tables.content_of(data, Path(path).suffix)
        sets = list(itertools.islice(_element_sets(sheets, document), _MAX_SETS + 1))
        _check_count(len(sets))
        if not sets:
            raise ValueError(f"this holds no orbit; it must hold {_KINDS}")
        by_name = _by_name(sets)
        patterns = [satellites] if isinstance(satellites, str | int) else satellites
        by_name = _matching(by_name, patterns) if patterns else by_name
    notices = [tables.WINDOWS_NOTICE] * (sheets[0].encoding == "cp1252")
    if bare := [one.place for sets in by_name.values() for one in sets if one.lacks_checksums]:
        notices.append(
            f"{len(bare):,} of its element sets, as on {bare[0]}, have no checksums, so damage to "
            "them cannot be seen"
        )
    notices = [printable(f"{path}: {notice}") for notice in notices]
    for notice in notices:
        LOG.warning(f"warning: {notice}")
    return Orbits(Path(path), by_name, tuple(notices))


def _check_count(count: int) -> None:
    if count > _MAX_SETS:
        raise ValueError(f"an orbit file can hold {_MAX_SETS:,} element sets at most; split it up")


def _element_sets(sheets: Sequence[Sheet], document: Any) -> Iterable[ElementSet]:
    text = sheets[0].text if sheets else ""
    if page := _NO_DATA.search(text):
        line = text.count("\n", 0, page.start()) + 1
        raise ValueError(
            f"line {line}: {page[0]!r} is a server's answer that it has no such orbits; check the "
            "query, and save the file again"
        )
    if document is not None:
        return _omm.in_json(document)
    lines = _two_line.filled_lines(text)
    if lines and lines[0][1].startswith(("<", "CCSDS_OMM_VERS =", "CCSDS_OMM_VERS  ")):
        raise ValueError(
            f"line {lines[0][0]}: this is a web page, XML or KVN; save the orbits as {_KINDS}"
        )
    if rows := tables.find_header(sheets, _omm.keywords_in):
        return _omm.in_table(rows)
    if lines and not any(_two_line.kind_of(line) for _, line in lines):
        number, top = lines[0]
        raise ValueError(f"line {number}: {top[:40]!r} begins no orbit; give {_KINDS}")
    return _two_line.element_sets(lines)


def _by_name(sets: list[ElementSet]) -> dict[str, list[ElementSet]]:
    numbers_of = Counter(name for name, _ in {(x.name or x.number, x.number) for x in sets})
    by_name: dict[str, list[ElementSet]] = {}
    for one in sets:
        name = one.name or one.number
        shared = numbers_of[name] > 1 and one.name and one.number
        by_name.setdefault(f"{name} ({one.number})" if shared else name, []).append(one)
    return by_name


def _matching(
    by_name: dict[str, list[ElementSet]], patterns: Sequence[str]
) -> dict[str, list[ElementSet]]:
    kept = set()
    for pattern in map(str, patterns):
        # Catalogues' names hold brackets, as in "IRIDIUM 100 [+]".
        wanted = re.compile(fnmatch.translate(pattern.replace("[", "[[]")), re.IGNORECASE)
        found = {
            name
            for name, (one, *_) in by_name.items()
            if any(map(wanted.match, (name, one.name, one.number, one.number.zfill(5))))
        }
        if not found:
            raise ValueError(f"no satellite is {pattern!r}; it has {listed(list(by_name), 5)}")
        kept |= found
    return {name: sets for name, sets in by_name.items() if name in kept}


def newest_epoch(orbits: Orbits) -> datetime:
    return max(one.epoch for sets in orbits._sets.values() for one in sets)


def nearest_sets(orbits: Orbits, time: datetime) -> tuple[dict[str, ElementSet], list[str]]:
    """Each satellite's set with the epoch nearest `time`, and doubts about which is which."""
    sets, doubts = orbits._sets, []
    several = [
        name
        for name, (first, *others) in sets.items()
        if any((one.epoch, one.mean) != (first.epoch, first.mean) for one in others)
    ]
    if several:
        first, second, *_ = sets[several[0]]
        doubts.append(
            f"there are several element sets for {listed(several, 3)} ({first.place} and "
            f"{second.place}), and the one nearest the window is used; if they are different "
            "satellites, give them different numbers"
        )
    numbers = Counter(one.number for one, *_ in sets.values() if one.number)
    if shared := [number for number, count in numbers.items() if count > 1]:
        doubts.append(
            f"the catalogue number {listed(shared, 3)} has several names, which are taken for "
            "different satellites"
        )
    return {name: min(x, key=lambda one: abs(one.epoch - time)) for name, x in sets.items()}, doubts
