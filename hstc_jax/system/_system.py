"""`System`: one path from the users to the satellite."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, Self

from hstc_jax._core.text import unknown
from hstc_jax._model.part import Part
from hstc_jax._model.parts import Model, Paths
from hstc_jax.system._network import Network


class System(Network, Model):
    """One model of the uplink: the users, the relay that hears them, and its satellite link.

    Every number may be an array. They broadcast to the system's `shape`, which is the (...) of its
    results.

    Args:
        users: a `Users`.
        relay: a `Relay`; by default the paper's.
        link: a `DecodeForward` or an `AmplifyForward`, or None for a link that never fails. It may
            be your own object with `sample(key, shape)` for its SNRs, and `capacity(snr)` if that
            is not Shannon's.
        num_relays: how many relays there are, alike and independent. The one that delivers the most
            carries the slot.
        num_satellites: how many satellites there are, alike and independent. Each relay uses its
            best.
        num_blocks: the independent fading blocks that a codeword spans, on both hops.
        time_share: (...) τ, the share of a slot in which each hop sends; 0.5 is half duplex. A rate
            R then needs the SINR 2^(R/τ) − 1, and all rates are means over the whole slot.

    Example:
        >>> from hstc_jax.system import System, Users
        >>> net = System(Users([100.0, 10.0], rate=0.5), num_relays=2)
        >>> print(f"{net.outage():.4f}")
        0.0071
    """

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed, its own or those of its parts.

        Args:
            **changes: new values by name. A part's field can be named directly if no other part has
                one of that name.

        Returns:
            A `System`.

        Example:
            >>> from hstc_jax.system import System, Users
            >>> System(Users([100.0, 10.0], rate=0.5)).replace(rate=2, num_blocks=3)
            System(users=Users(mean_snr=[100, 10], rate=2), num_blocks=3)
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
