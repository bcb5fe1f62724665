"""`System`, which is one path from the users to the satellite, and `BestPath`, which is several."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from hstc_jax._core.arguments import batch_shape, float_dtype, is_traced
from hstc_jax._core.layout import refuse_ambiguous
from hstc_jax._core.part import Part
from hstc_jax._core.text import unknown
from hstc_jax._model.parts import Model, Paths, Relay
from hstc_jax.sic import Receiver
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
        time_share: (...) τ, the share of a slot in which each hop sends; 0.5 is half duplex, and
            None is 1. A rate R then needs the SINR :math:`2^{R/τ} - 1`. All rates are means over
            the whole slot.

    Example:
        >>> from hstc_jax.system import System, Users
        >>> net = System(Users([100.0, 10.0], rate=0.5), num_relays=2)
        >>> print(f"{net.outage():.4f}")
        0.0071
    """

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed, its own or those of its parts.

        Args:
            **changes: new values by name. A field of the users, the relay, its receiver or the link
                can be named directly, unless two of them have one of that name.

        Returns:
            A `System`.

        Example:
            >>> from hstc_jax.system import System, Users
            >>> System(Users([100.0, 10.0], rate=0.5)).replace(rate=2, num_blocks=3)
            System(users=Users(mean_snr=[100, 10], rate=2), num_blocks=3)
        """
        return _replaced([self], changes)[0]

    @property
    def paths(self) -> tuple["System", ...]:
        """Itself alone, so that code can take a `System` and a `BestPath` alike."""
        return (self,)

    def _paths(self, *others: Any) -> Paths:
        return (self._checked(*others),)

    def _for_each_path(self, fades: Any) -> tuple[Any, ...]:
        return (fades,)


def _parts_of(fields: dict[str, Any]) -> dict[str, Part]:
    """Those whose fields `replace` can name."""
    parts = fields | {"receiver": getattr(fields["relay"], "receiver", None)}
    return {name: part for name, part in parts.items() if isinstance(part, Part)}


def _owner(name: str, paths: list[dict[str, Any]]) -> str:
    """The part that has this field, on any of the paths. A relay can always gain a receiver."""
    parts = [x for fields in paths for x in _parts_of(fields).items()]
    owners = list(dict.fromkeys(owner for owner, part in parts if name in part._names()))
    if len(owners) > 1:
        whose = owners[1]
        holder = "net.relay" if whose == "receiver" else "net"
        raise ValueError(
            f"{' and '.join(owners)} both have {name}; say whose, as in "
            f"net.replace({whose}={holder}.{whose}.replace({name}=...))"
        )
    if not owners and name not in Receiver._names():
        known = Model._names(), Receiver._names(), *(part._names() for _, part in parts)
        raise unknown("field", name, dict.fromkeys(itertools.chain(*known)))
    return owners[0] if owners else "receiver"


def _replaced(paths: Sequence[Any], changes: dict[str, Any]) -> list[Any]:
    own = {name: x for name, x in changes.items() if name in Model._names()}
    inner = {name: x for name, x in changes.items() if name not in own}
    each = [path._fields() | own for path in paths]
    if "relay" in own and not isinstance(own["relay"], Relay):
        inner = {}  # the constructor will name it
    if "receiver" in inner:  # the new one's fields can be named beside it
        receiver = inner.pop("receiver")
        each = [x | {"relay": x["relay"].replace(receiver=receiver)} for x in each]
    owners = {name: _owner(name, each) for name in inner}

    def changed(owner: str, part: Any) -> Any:
        known = part._names() if isinstance(part, Part) else ()
        given = {name: x for name, x in inner.items() if owners[name] == owner and name in known}
        return part.replace(**given) if given else part

    for fields in each:
        if "receiver" in owners.values():
            receiver = changed("receiver", fields["relay"].receiver or Receiver())
            fields["relay"] = fields["relay"].replace(receiver=receiver)
        fields |= {name: changed(name, part) for name, part in fields.items()}
    return [Part.replace(path, **fields) for path, fields in zip(paths, each, strict=True)]


_ROUNDING = 1e-6  # by which two paths' targets may differ


@dataclass(frozen=True, eq=False, repr=False, init=False)
class BestPath(Network, Part):
    """Independent paths to the satellite. The one that delivers the most carries each slot.

    It has the methods of a `System`. Its channel realisations are a tuple, with the `Fades` of each
    path. A schedule's `relay` counts through the relays of all the paths, in their order.

    Args:
        *paths: two or more `System` objects, whose users are as many and have the same targets. All
            else may differ. A direct link is a system with no `link`, whose users have their mean
            SNRs and their fading at the satellite.

    Example:
        >>> from hstc_jax.system import BestPath, System, Users
        >>> relayed, direct = System(Users([100.0, 10.0], 0.5)), System(Users([10.0, 2.0], 0.5))
        >>> print(f"{BestPath(relayed, direct).outage():.4f}")
        0.0246
    """

    # As a chain of parts it broadcasts, stacks and pickles as a `System` does.
    _first: System
    _others: "System | BestPath"

    def __init__(self, *paths: "System | BestPath") -> None:
        for path in paths:
            if not isinstance(path, Network):
                hint = "; unpack a list, as in BestPath(*nets)" * isinstance(path, list | tuple)
                raise ValueError(f"each path must be a system.System, not {path!r}{hint}")
        members = [member for path in paths for member in path.paths]
        if len(members) < 2:
            raise ValueError("BestPath needs two paths or more; one is just a System")
        first, *others = (x._as_in_its_whole() for x in members)
        for gained in {member._gained() for member in members} - {()}:
            each = (x._entries(place=(f"paths[{i}]",)) for i, x in enumerate((first, *others)))
            refuse_ambiguous(list(itertools.chain(*each)), gained, None)
        for index, other in enumerate(others, 1):
            _refuse_other_users(first, other, index)
        vars(self).update(_first=first, _others=BestPath(*others) if others[1:] else others[0])
        self.__post_init__()

    @property
    def paths(self) -> tuple[System, ...]:
        """The systems, as they were given. In a gradient, each holds its own slopes."""
        return (self._first, *self._others.paths)

    @property
    def num_users(self) -> int:
        """The number N of users or groups to choose from."""
        return self._first.num_users

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with the same change on every path that has the field.

        Args:
            **changes: new values by name, as for `System.replace`.

        Returns:
            A `BestPath`.

        Example:
            >>> from hstc_jax.system import BestPath, System, Users
            >>> both = BestPath(System(Users([100.0], 0.5)), System(Users([10.0], 0.5)))
            >>> [path.users.rate for path in both.replace(rate=2).paths]
            [2.0, 2.0]
        """
        return type(self)(*_replaced(self.paths, changes))

    def __repr__(self) -> str:
        return f"BestPath({', '.join(map(repr, self.paths))})"

    def _paths(self, *others: Any) -> Paths:
        """A path whose traced targets differ from the first's gets a bad rate."""
        like = jnp.zeros((), float_dtype(*others, *jax.tree.leaves(self)))
        checked, shape = [path._checked(like) for path in self._aligned().paths], self.shape

        def with_the_batch(index: int) -> Any:
            model = checked[index]
            _refuse_other_users(self._first, self.paths[index], index)  # an optimiser may move them
            rate = jnp.broadcast_to(model.users.rate, shape)
            if index and is_traced(model.users, checked[0].users):
                agree = _have_same_targets(checked[0].users, model.users, jnp)
                rate = jnp.where(jnp.broadcast_to(agree, shape), rate, jnp.nan)
            return model._with(users=model.users._with(rate=rate))

        return tuple(map(with_the_batch, range(len(checked))))

    def _for_each_path(self, fades: Any) -> tuple[Any, ...]:
        if not isinstance(fades, Sequence) or len(fades) != len(self.paths):
            raise ValueError(
                f"fades must be a tuple with those of each of the {len(self.paths)} paths, as "
                "sample gives it"
            )
        return tuple(fades)


def _have_same_targets(first: Any, other: Any, xp: Any) -> Any:
    def targets(users: Any) -> Any:
        weights = 1 if users.rate_weights is None else users.rate_weights
        return xp.multiply(*xp.broadcast_arrays(xp.asarray(users.rate)[..., None], weights))

    return xp.isclose(*xp.broadcast_arrays(targets(first), targets(other)), _ROUNDING, 0).all(-1)


def _refuse_other_users(first: Any, other: System, index: int) -> None:
    if other.num_users != first.num_users:
        raise ValueError(
            f"all paths need the same users, but path 0 has {first.num_users} and path {index} has "
            f"{other.num_users}"
        )
    batch_shape(**{"path 0": first.shape, f"path {index}": other.shape})
    is_seen = not is_traced([(x.users.rate, x.users.rate_weights) for x in (first, other)])
    if index and is_seen and not _have_same_targets(first.users, other.users, np).all():
        raise ValueError(
            f"all paths need the same users, but path {index} has another rate or other "
            "rate_weights than path 0; for a shorter share of the slot, give it a time_share"
        )
