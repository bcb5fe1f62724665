"""`System`: one path from the users to the satellite."""

import dataclasses
import itertools
from typing import Any, Self

from hstc_jax._core.text import unknown
from hstc_jax._model.part import Part
from hstc_jax._model.parts import Model, Paths
from hstc_jax.system._network import Network


class System(Network, Model):
    """Users, the relay that hears them, and its link to the satellite.

    Args:
        users: a `Users`.
        relay: a `Relay`; by default the paper's.
        link: a `DecodeForward` or an `AmplifyForward`, or None for a link that never fails. It may
            be your own object with `sample(key, shape)` for its SNRs, and `capacity(snr)` if that
            is not Shannon's.
        num_relays: alike and independent. The one that delivers the most carries the slot.
        num_satellites: alike and independent. Each relay uses its best.
        num_blocks: the independent fading blocks that a codeword spans, on both hops.
        time_share: (...) τ, the share of a slot in which each hop sends; 0.5 is half duplex. A rate
            R then needs the SINR 2^(R/τ) − 1, and all rates are means over the whole slot.

    An `order` is (..., places) user indices, with -1 for an empty place, or a boolean mask
    (..., N). Only those users send. None is all of them, as they stand.
    """

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed: its own, or those that only one part has.

        So `net.replace(rate=2)` changes the users' rate, and `net.replace(link=None)` the link.
        """
        own = {name: x for name, x in changes.items() if name in self._names()}
        parts = {name: own.get(name, getattr(self, name)) for name in self._names()}
        fields = {name: x._names() for name, x in parts.items() if isinstance(x, Part)}
        inner: dict[str, dict[str, Any]] = {}
        for name in changes.keys() - own.keys():
            owners = [part for part, names in fields.items() if name in names]
            if not owners:
                raise unknown("field", name, itertools.chain(self._names(), *fields.values()))
            if len(owners) > 1:
                raise ValueError(
                    f"{' and '.join(owners)} both have {name}; say whose, as in "
                    f"net.replace({owners[1]}=net.{owners[1]}.replace({name}=...))"
                )
            inner.setdefault(owners[0], {})[name] = changes[name]
        own |= {part: parts[part].replace(**given) for part, given in inner.items()}
        return dataclasses.replace(self, **own)

    @property
    def paths(self) -> tuple["System", ...]:
        """Itself alone, so that code can take a `System` and a `BestPath` alike."""
        return (self,)

    def _paths(self, *others: Any) -> Paths:
        return (self._checked(*others),)

    def _for_each_path(self, fades: Any) -> tuple[Any, ...]:
        return (fades,)
