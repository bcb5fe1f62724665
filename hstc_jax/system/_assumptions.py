"""What a checked model assumes, in the words of the table of routes."""

from typing import Any

import numpy as np

from hstc_jax._core import routes
from hstc_jax._core.conversion import is_traced
from hstc_jax._core.domains import MOST_EXACT_M, has_closed_form
from hstc_jax._core.laws import Law
from hstc_jax._model.links import DecodeForward
from hstc_jax._model.part import Part
from hstc_jax._model.parts import Model
from hstc_jax.channel import Nakagami

_IN_EVERY_MODEL = {"users.mean_snr", "users.rate", "link.fading", "link.power"}


def assumptions_of(model: Model, *, traced_m_is_whole: bool = False) -> set[str]:
    """Every field that is not at its default, so that none can be overlooked."""
    found = set()
    for name, value in model._stated():
        inner = value._stated() if isinstance(value, Part) else ()
        found |= {_labelled(f"{name}.{field}", x) for field, x in inner}
        if not isinstance(value, Part):
            found.add(name)
    found -= {*_IN_EVERY_MODEL, "users.fading", "link"}
    if model.relay.antennas == 1:
        found -= routes.ARRAY
    if (law := model.users.fading) is not None:
        most = (
            largest_whole_m(law) if traced_m_is_whole or not is_traced(getattr(law, "m", 0)) else 0
        )
        kind = "whole_m" if most else _kind(law)
        found |= {f"users.fading={kind}"} if most != 1 else set()
    if type(link := model.link) is DecodeForward:
        found.add("link=steady" if link.is_steady else f"link={_kind(link.fading)}")
    elif link is not None:
        found.add(f"link={type(link).__name__ if isinstance(link, Part) else 'sampled'}")
    return found


def _labelled(field: str, value: Any) -> str:
    if field == "relay.decoding" and callable(value):
        return f"{field}=own"
    return f"{field}={value}" if isinstance(value, str) else field


def _kind(law: Any) -> str:
    return "with_cdf" if isinstance(law, Law) or law.has("cdf") else "sampled"


def largest_whole_m(law: Any) -> int:
    """It sets the size of the closed form. 0 if there is none, and the limit if m is traced."""
    if not isinstance(law, Nakagami):
        return 0
    if is_traced(law.m):
        return MOST_EXACT_M
    m = np.asarray(law.m)
    return int(m.max(initial=1)) if has_closed_form(m, True).all() else 0
