"""A satellite under SGP4, and the part of a window in which that model holds for it."""

import math
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Self

from sgp4.api import WGS72, Satrec

from hstc_jax.orbits._elements import ElementSet
from hstc_jax.orbits._times import Window

_SGP4_DAY_0 = datetime(1949, 12, 31, tzinfo=UTC)
_MINUTE = timedelta(minutes=1)
_LOWEST_PERIGEE_KM = 50
_MOST_GROWTH = 1.1


class Satellite(NamedTuple):
    """It can be placed at the window's `steps`."""

    model: Any
    steps: range

    @classmethod
    def over(cls, window: Window, elements: ElementSet) -> Self:
        model, epoch = _model(elements), elements.epoch
        if not _holds(model, 0):
            return cls(model, range(0))
        start, end = ((time - epoch) / _MINUTE for time in (window.start, window.end))
        earliest, latest = _holds_until(model, min(start, -1)), _holds_until(model, max(end, 1))
        if elements.decay is not None:
            latest = min(latest, (elements.decay - epoch) / _MINUTE)
        first, stop = (
            math.ceil(min(max((minutes - start) / (window.step / _MINUTE), 0), window.num_steps))
            for minutes in (earliest, latest)
        )
        return cls(model, range(first, stop))


def _model(elements: ElementSet) -> Any:
    mean, model = elements.mean, Satrec()
    # SGP4 uses neither the catalogue number nor the mean motion's derivatives.
    model.sgp4init(
        *(WGS72, "i", 0, (elements.epoch - _SGP4_DAY_0) / timedelta(days=1)),
        *(mean["BSTAR"], 0.0, 0.0, mean["ECCENTRICITY"]),
        *(
            math.radians(mean[name])
            for name in ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY")
        ),
        mean["MEAN_MOTION"] * math.tau / 1440,
        math.radians(mean["RA_OF_ASC_NODE"]),
    )
    return model


def _holds(model: Any, minutes: float) -> bool:
    """Whether, so long after the epoch, the mean orbit clears the air and has not ballooned."""
    if model.sgp4_tsince(minutes)[0]:
        return False
    perigee_km = (model.am * (1 - model.em) - 1) * model.radiusearthkm
    return perigee_km > _LOWEST_PERIGEE_KM and model.am < _MOST_GROWTH * model.a


def _holds_until(model: Any, minutes: float) -> float:
    """Where the model first fails on the way from the epoch to `minutes`; infinite if nowhere.

    Asking at the far end will not do. Drag enters as a squared polynomial, so a satellite that has
    fallen rises again, and SGP4 then reports no error. It stays down for over half the time that
    it took to fall, which these probes cannot step across.
    """
    good = 0.0
    while good != minutes:
        probe = math.copysign(min(max(60, 1.2 * abs(good)), abs(minutes)), minutes)
        if not _holds(model, probe):
            while abs(probe - good) > 1e-6:
                middle = (good + probe) / 2
                good, probe = (middle, probe) if _holds(model, middle) else (good, middle)
            return good
        good = probe
    return math.copysign(math.inf, minutes)
