"""One satellite's mean elements, whichever kind of file they came from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from hstc_jax._core.domains import Domain, between

_ANGLE = between(-360, 360, "degrees")
# By their names in an orbit mean-elements message (OMM).
MEAN_ELEMENTS = {
    "MEAN_MOTION": Domain("between 0 and 20 turns a day", 0, 20),
    "ECCENTRICITY": Domain("from 0 to under 1", 0, 1, includes_low=True),
    "INCLINATION": between(0, 180, "degrees"),
    "RA_OF_ASC_NODE": _ANGLE,
    "ARG_OF_PERICENTER": _ANGLE,
    "MEAN_ANOMALY": _ANGLE,
    "BSTAR": Domain("finite"),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ALPHA_5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # A is 10


@dataclass(frozen=True)
class ElementSet:
    """`place` is where it stands in its file. Its name or its catalogue `number` may be empty."""

    place: str
    name: str
    number: str
    epoch: datetime
    mean: Mapping[str, float]
    decay: datetime | None = None
    lacks_checksums: bool = False


def element(name: str, text: str) -> float:
    given, text = text, text.replace(",", ".")  # no element is in the thousands
    if not _NUMBER.fullmatch(text.strip()):
        raise ValueError(f"{name} must be a number, but it is {given[:40]!r}")
    if not MEAN_ELEMENTS[name].holds(float(text)):
        raise ValueError(f"{name} must be {MEAN_ELEMENTS[name].wanted}, but it is {float(text):g}")
    return float(text)


def catalogue_number(text: str) -> str:
    """In plain digits, so that every kind of file calls a satellite the same."""
    text = text.strip()
    if re.fullmatch(rf"[{_ALPHA_5}][0-9]{{4}}", text):
        return f"{10 + _ALPHA_5.index(text[0])}{text[1:]}"
    if not re.fullmatch(r"[0-9]{1,12}([.,]0)?", text):
        raise ValueError(f"the catalogue number must be digits or Alpha-5, not {text[:40]!r}")
    return str(int(re.sub("[.,]0", "", text)))


def refuse_other_theory(ephemeris_type: str) -> None:
    """Only type 0 is sure to be SGP4's. Type 2 has another mean motion, and 6 is no mean orbit."""
    text = ephemeris_type.strip().upper()
    if re.fullmatch(r"0*([.,]0*)?|NAN?|NULL|NONE|S[GD]P4|SGP/SGP4", text):
        return
    is_xp = re.fullmatch(r"0*4([.,]0*)?|.*XP", text)
    other = f"elements of ephemeris type {text[:20]!r}"
    kind = "SGP4-XP elements (ephemeris type 4)" if is_xp else other
    raise ValueError(f"these are {kind}, which SGP4 would misplace; it needs those of type 0")
