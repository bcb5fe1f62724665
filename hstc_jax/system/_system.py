"""`System`, which is one path from the users to the satellite, and `BestPath`, which is several."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from hstc_jax._core.arguments import batch_shape, float_dtype, is_traced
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
            R then needs the SINR :math:`2^{R/τ} - 1`. All rates are means over the whole slot.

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
        first, *others = members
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
        """Return a checked copy with the same change on every path.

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
        return type(self)(*(path.replace(**changes) for path in self.paths))

    def __repr__(self) -> str:
        return f"BestPath({', '.join(map(repr, self.paths))})"

    def _paths(self, *others: Any) -> Paths:
        """A path whose traced targets differ from the first's gets a bad rate."""
        like, aligned = (
            jnp.zeros((), float_dtype(*others, *jax.tree.leaves(self))),
            self._aligned(),
        )
        checked, shape = [path._checked(like) for path in aligned.paths], self.shape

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
        rate = xp.asarray(users.rate)[..., None]
        return (
            rate
            if users.rate_weights is None
            else xp.multiply(*xp.broadcast_arrays(rate, users.rate_weights))
        )

    return xp.isclose(*xp.broadcast_arrays(targets(first), targets(other)), _ROUNDING, 0).all(-1)


def _refuse_other_users(first: Any, other: System, index: int) -> None:
    if other.num_users != first.num_users:
        raise ValueError(
            f"all paths need the same users, but path 0 has {first.num_users} and path {index} has "
            f"{other.num_users}"
        )
    batch_shape(**{"path 0": first.shape, f"path {index}": other.shape})
    given = [(x.users.rate, x.users.rate_weights) for x in (first, other)]
    if (
        index
        and not is_traced(given)
        and not _have_same_targets(first.users, other.users, np).all()
    ):
        raise ValueError(
            f"all paths need the same users, but path {index} has another rate or other "
            "rate_weights than path 0; for a shorter share of the slot, give it a time_share"
        )
