"""Orbit mean-elements messages (CCSDS 502.0), as a table or as JSON.

`sgp4.omm` takes one spelling of an epoch, and no catalogue number past 339,999.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any

from hstc_jax._core.text import errors_in
from hstc_jax.orbits._elements import (
    MEAN_ELEMENTS,
    ElementSet,
    catalogue_number,
    element,
    refuse_other_theory,
)
from hstc_jax.orbits._times import in_utc, parsed_time
from hstc_jax.tables import UNCLOSED, Sheet

_NEEDED = ("EPOCH", *MEAN_ELEMENTS)
# Elements of any other kind would give a wrong place without an error.
_ASSUMED = {
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4"),
}
_USED = {*_NEEDED, *_ASSUMED, "OBJECT_NAME", "NORAD_CAT_ID", "EPHEMERIS_TYPE", "DECAY_DATE"}


def keywords_in(header: Sequence[str]) -> int:
    return sum(name.strip().upper() in _NEEDED for name in header)


def in_table(sheet: Sheet) -> Iterator[ElementSet]:
    header = [name.strip() for name in sheet.header]
    for number, cells in sheet.body():
        place = f"{'row' if sheet.delimiter is None else 'line'} {number}"
        if cells is UNCLOSED:
            raise ValueError(f"{place}: a quotation mark is not closed")
        filled = [cell.strip() for cell in cells]
        if not any(filled) or filled == header or (filled[0][:1] == "#" and len(filled) < 8):
            continue  # files that were joined repeat their header
        if sheet.delimiter is not None and len(cells) != len(header):
            raise ValueError(f"{place}: it has {len(cells)} cells, and the header {len(header)}")
        yield _element_set(place, zip(header, cells, strict=False))


def in_json(document: Any) -> Iterator[ElementSet]:
    """A list of records, or one."""
    for number, record in enumerate(document if isinstance(document, list) else [document], 1):
        if not isinstance(record, dict):
            raise ValueError(f"record {number}: each orbit must be an object, with its elements")
        yield _element_set(f"record {number}", record.items())


def _element_set(place: str, pairs: Iterable[tuple[str, Any]]) -> ElementSet:
    with errors_in(place):
        fields = _fields(pairs)
        number, decay = fields.get("NORAD_CAT_ID"), fields.get("DECAY_DATE")
        return ElementSet(
            place,
            " ".join(fields.get("OBJECT_NAME", "").split()),
            catalogue_number(number) if number else "",
            _epoch(fields["EPOCH"]),
            {name: element(name, fields[name]) for name in MEAN_ELEMENTS},
            in_utc(parsed_time("DECAY_DATE", decay)) if decay else None,
        )


def _fields(pairs: Iterable[tuple[str, Any]]) -> dict[str, str]:
    """Those that are used and not empty, as text."""
    fields: dict[str, str] = {}
    for key, value in pairs:
        if (name := key.strip().upper()) not in _USED or value is None:
            continue
        if isinstance(value, list | dict):
            raise ValueError(f"{name} must be a number or text, but it holds further fields")
        if (text := str(value).strip()) and fields.setdefault(name, text) != text:
            raise ValueError(f"{name} is given twice")
    if missing := [name for name in _NEEDED if name not in fields]:
        raise ValueError(f"this orbit has no {', '.join(missing)}")
    if not fields.keys() & {"OBJECT_NAME", "NORAD_CAT_ID"}:
        raise ValueError("this orbit needs an OBJECT_NAME or a NORAD_CAT_ID")
    refuse_other_theory(fields.get("EPHEMERIS_TYPE", ""))
    for name, allowed in _ASSUMED.items():
        if fields.get(name, allowed[0]).upper() not in allowed:
            raise ValueError(f"{name} must be {allowed[0]}, but it is {fields[name][:40]!r}")
    return fields


def _epoch(text: str) -> datetime:
    if not re.search(r"\d\d:\d\d:\d\d", text):  # a minute is 450 km
        raise ValueError(
            f"EPOCH needs a date and a time with its seconds, but it is {text[:40]!r}; a "
            "spreadsheet may have shortened it"
        )
    return in_utc(parsed_time("EPOCH", text))
