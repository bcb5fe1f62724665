"""What a checked model assumes, in the words of the table of routes."""

from collections.abc import Iterator
from typing import Any

from hstc_jax._core import routes
from hstc_jax._core.arguments import is_traced
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.part import Part
from hstc_jax._model.amplifying import AmplifyForward
from hstc_jax._model.links import DecodeForward, Link
from hstc_jax._model.parts import Model
from hstc_jax._solvers.uplink import largest_whole_m

_IN_EVERY_MODEL = {"users", "users.mean_snr", "users.rate", "relay", "link", "link.power"}
_KINDS: dict[type, str] = {AmplifyForward: "amplifying"}


def _fields_set(part: Part, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in part._stated():
        yield prefix + name, value
        if isinstance(value, Part) and name not in ("fading", "receiver"):
            yield from _fields_set(value, f"{prefix}{name}.")


def assumptions_of(model: Model, *, traced_values_fit: bool = False) -> set[str]:
    """Every field that is not at its default, so that none can be overlooked.

    With `traced_values_fit`, a traced m counts as whole, and traced antennas as uncorrelated. The
    closed forms that need that give NaN if it is not so.
    """
    fields = dict(_fields_set(model))
    distributions = {name: fields.pop(name) for name in list(fields) if name.endswith(".fading")}
    found = {_labelled(*x) for x in fields.items() if not x[0].endswith(".mean_inr")}
    found -= _IN_EVERY_MODEL
    own = {name for name, x in distributions.items() if not isinstance(x, Distribution | None)}
    found |= {f"{name}=own" for name in own if "interference" in name}
    if model.relay.antennas == 1:
        found -= routes.ARRAY
    elif traced_values_fit and is_traced(model.relay.antenna_correlation):
        found -= {"relay.antenna_correlation"}
    if (distribution := model.users.fading) is not None:
        most = largest_whole_m(distribution, traced_values_fit)
        kind = "whole_m" if most else _kind(distribution)
        found |= {f"users.fading={kind}"} if most != 1 else set()
    return found if model.link is None else found | _of_link(model.link, "link.fading" in own)


def _of_link(link: Any, has_own_distribution: bool) -> set[str]:
    if not isinstance(link, Link):
        return {"link=sampled"}
    needs_transform = link.interference is not None or not link._is_independent
    found = {"link.fading=own"} if has_own_distribution and needs_transform else set()
    if type(link) is DecodeForward:
        kind = "with_cdf" if link.fading is None else _kind(link.fading)
        return found | {"link=steady" if link.is_steady else f"link={kind}"}
    found |= {"link.fading=none"} if link.fading is None and not link.is_steady else set()
    return found | {f"link={_KINDS.get(type(link), type(link).__name__)}"}


def _labelled(field: str, value: Any) -> str:
    if field == "relay.decoding" and callable(value):
        return f"{field}=own"
    return f"{field}={value}" if isinstance(value, str) else field


def _kind(distribution: Any) -> str:
    has_cdf = isinstance(distribution, Distribution) or distribution.has("cdf")
    return "with_cdf" if has_cdf else "sampled"
