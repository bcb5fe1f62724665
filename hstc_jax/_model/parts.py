"""The users, the relay, and the model that they make together with a link."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.arguments import float_dtype, static_count
from hstc_jax._core.batched import Unbatched, is_unbatched
from hstc_jax._core.blocks import flatten
from hstc_jax._core.distributions import Distribution
from hstc_jax._core.domains import (
    ANTENNA_CORRELATION,
    CORRELATION,
    DECODINGS,
    DETECTORS,
    MAX_ANTENNAS,
    MAX_BLOCKS,
    MAX_PATHS,
    MEAN_SNR,
    OUTAGE_RATE,
    POSITIVE,
    TIME_SHARE,
)
from hstc_jax._core.elementary import divide
from hstc_jax._core.layout import Entry
from hstc_jax._core.orders import gather
from hstc_jax._core.part import Part, broadcast_fields, shape_of
from hstc_jax._core.text import unknown
from hstc_jax._model.interference import check_interference
from hstc_jax._model.links import Link, OwnLink
from hstc_jax._model.own_distribution import checked_distribution, with_user_index
from hstc_jax.channel import Nakagami
from hstc_jax.sic import Receiver


def _count(part: Part, name: str, most: int) -> None:
    vars(part)[name] = static_count(name, getattr(part, name), most=most)


@dataclass(frozen=True, eq=False, repr=False)
class Users(Part):
    """The ground users, or groups of them, and the rates that they ask for.

    Args:
        mean_snr: (..., N) linear mean SNRs, between one antenna of a user and one of the relay.
        rate: (...) each user's target rate, in bit/s/Hz.
        rate_weights: (..., N) factors of `rate`, to give each user its own target.
        fading: their fading, if not Rayleigh. It gives the shape, and `mean_snr` the mean. It is a
            distribution of `channel`, whose parameters have the users on their last axis, or your
            own object with `sample(key, shape)`, and `cdf(x)` or a `mean`. That too may have a
            parameter for each user, who is then the last axis of `shape` and of `x`.
        correlation: ρ, between a reported channel coefficient and the one that the slot meets. It
            is one number, or has the users on its last axis. None means that reports are fresh.
        antennas: how many each user has. They send one beam, on the strongest mode of the reported
            channel.

    Example:
        >>> from hstc_jax import channel
        >>> from hstc_jax.system import Users
        >>> Users([100.0, 10.0], rate=[0.5, 1.0, 2.0], fading=channel.Rician(3)).shape
        (3,)
    """

    mean_snr: Any
    rate: Any
    _: KW_ONLY
    rate_weights: Any = None
    fading: Any = None
    correlation: Any = None
    antennas: int = 1

    _DOMAINS = {  # noqa: RUF012
        "mean_snr": MEAN_SNR,
        "rate": OUTAGE_RATE,
        "rate_weights": POSITIVE,
        "correlation": CORRELATION,
    }
    _PER_USER = ("mean_snr", "rate_weights", "fading", "correlation")

    def _check(self) -> None:
        if (last := shape_of(self.mean_snr)[-1:]) in ((), (0,)):
            raise ValueError(
                "mean_snr needs one user or more on its last axis, not shape "
                f"{shape_of(self.mean_snr)}; for N alike, use jnp.full(N, mean)"
            )
        for name in self._PER_USER:
            value, shared = getattr(self, name), () if name == "rate_weights" else ((), (1,))
            if value is not None and shape_of(value)[-1:] not in (last, *shared):
                raise ValueError(
                    f"{name} has shape {shape_of(value)}, but its last axis is for the {last[0]} "
                    "users" + "; give a batch of them a last axis of 1" * bool(shared)
                )
        _count(self, "antennas", 1024 if self.correlation is None else MAX_ANTENNAS)
        self._own_distribution(float_dtype(*jax.tree.leaves(self.fading)))

    def _own_distribution(self, dtype: Any) -> Any:
        if self.fading is None or isinstance(self.fading, Distribution):
            return None
        if self.correlation is not None and not getattr(self.fading, "has", self._has)("age"):
            raise ValueError(
                "correlation needs to know how your own fading ages; give it a method "
                "age(key, gain, correlation) that returns the later gain"
            )
        methods = ["age"] * (self.correlation is not None) + ["cdf"] * self._has("cdf")
        given = "fading", self.fading, dtype, "sample", "mean", *methods
        return checked_distribution(*given, users=self.mean_snr.shape[-1])

    def _has(self, method: str) -> bool:
        return hasattr(self.fading, method)

    def _in(self, dtype: Any) -> Self:
        users, own = super()._in(dtype), self._own_distribution(dtype)
        return users if own is None else users._with(fading=own)

    def _taken(self, order: Array) -> Self:
        """Those that `order` lists. The first user stands in for each -1."""
        count, listed = self.mean_snr.shape[-1], jnp.maximum(order, 0)

        def take(entry: Entry) -> Any:
            differs = entry.axes and entry.shape[-1:] == (count,)
            return gather(entry.array, listed) if differs else entry.array

        return self._with(fading=with_user_index(self.fading))._mapped(take)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Relay(Part):
    """How the relay hears and decodes the users. The defaults are the paper's relay.

    Args:
        antennas: the number L of antennas. Each has an independent gain from the users' fading, and
            a uniform phase.
        antenna_correlation: (...) ρ. Antennas i and j are mixed to a correlation of `ρ^|i − j|`.
            None is 0.
        detector: "mmse", or "zero_forcing", which can null L − 1 later users and no more.
        receiver: a `sic.Receiver`, for imperfect cancellation, distortion and channel estimates.
        decoding: "in_order" decodes the users as they are listed. "strongest_first" and
            "best_order" choose the order anew in each slot. With "orthogonal", each of K users is
            alone for 1/K of the time. "joint" reaches the capacity region. Those two cancel and
            filter nobody, so the `detector` and the receiver's `residual` play no part in them.
            Your own function `decoding(snr, rate, user)` gives each user a priority, and the
            highest goes first.
        interference: an `Interference`, of transmitters that the relay hears and does not decode.

    Example:
        >>> from hstc_jax import sic
        >>> from hstc_jax.system import Relay
        >>> Relay(antennas=2, receiver=sic.Receiver(residual=0.01)).antennas
        2
    """

    antennas: int = 1
    antenna_correlation: Any = None
    detector: str = "mmse"
    receiver: Receiver | None = None
    decoding: Any = "in_order"
    interference: Any = None

    _DOMAINS = {"antenna_correlation": ANTENNA_CORRELATION}  # noqa: RUF012
    _NOTHING_AT_ZERO = ("antenna_correlation",)

    def _check(self) -> None:
        _count(self, "antennas", MAX_ANTENNAS)
        if not isinstance(self.detector, str) or self.detector not in DETECTORS:
            raise unknown("detector", str(self.detector), DETECTORS)
        is_known = isinstance(self.decoding, str) and self.decoding in DECODINGS
        if not is_known and not callable(self.decoding):
            raise unknown("decoding", str(self.decoding), DECODINGS)
        if not isinstance(self.receiver, Receiver | None):
            raise ValueError(f"receiver must be a sic.Receiver, not {self.receiver!r}")
        check_interference(self)

    @property
    def _keeps_order(self) -> bool:
        return self.decoding == "in_order" or not self._cancels

    @property
    def _cancels(self) -> bool:
        """Whether a user needs all those before it to be decoded."""
        return self.decoding not in ("orthogonal", "joint")


@dataclass(frozen=True, eq=False, repr=False)
class Model(Part):
    """The fields of a `System`, without its choice of routes."""

    users: Users
    relay: Relay = Relay()
    link: Any = None
    _: KW_ONLY
    num_relays: int = 1
    num_satellites: int = 1
    num_blocks: int = 1
    time_share: Any = None

    _DOMAINS = {"time_share": TIME_SHARE}  # noqa: RUF012

    def _check(self) -> None:
        for name, kind in (("users", Users), ("relay", Relay)):
            if not isinstance(given := getattr(self, name), kind):
                hint = "; a link goes third, or by link=" * isinstance(given, Link)
                raise ValueError(f"{name} must be a system.{kind.__name__}, not {given!r}{hint}")
        _count(self, "num_relays", MAX_PATHS)
        _count(self, "num_satellites", MAX_PATHS)
        _count(self, "num_blocks", MAX_BLOCKS)
        if self.relay.antennas > 1:
            static_count(
                "with several at the relay, antennas", self.users.antennas, most=MAX_ANTENNAS
            )
        link = self._link(float_dtype(*jax.tree.leaves(self.link)))
        if self.num_satellites > 1 and (link is None or link.is_steady):
            raise ValueError(
                "num_satellites needs a link that fades, such as DecodeForward(channel.HEAVY, 1000)"
            )

    def _link(self, dtype: Any) -> Any:
        return self.link if isinstance(self.link, Link | None) else OwnLink.of(self.link, dtype)

    @property
    def num_users(self) -> int:
        """The number N of users or groups to choose from."""
        return self.users.mean_snr.shape[-1]

    @property
    def _hops_are_independent(self) -> bool:
        return self.link is None or self.link._is_independent

    @property
    def _rate(self) -> Array:
        """What a hop must carry in its share of the time. The targets inside `_model` are these."""
        if self.time_share is None:
            return self.users.rate
        return divide(*jnp.broadcast_arrays(self.users.rate, self.time_share))

    def _targets(self) -> Array:
        """Each user's `_rate`, with a last axis of 1 if all have the same."""
        rate, weights = self._rate[..., None], self.users.rate_weights
        return rate if weights is None else jnp.multiply(*jnp.broadcast_arrays(rate, weights))

    def _over_the_slot(self, rate: Array) -> Array:
        """A rate while a hop sends, as its mean over the whole slot. The batch is its last axes."""
        if self.time_share is None:
            return rate
        return rate * lax.broadcast_to_rank(self.time_share, rate.ndim)

    def _in_rows(self, batch: tuple[int, ...]) -> Self:
        """For `map_blocks`, with the `batch` as one axis. A user's fading has one row for all."""

        def as_rows(entry: Entry) -> Any:
            own = (entry.shape[-1:] or (1,)) if entry.axes else ()
            return flatten(broadcast_fields(entry.array, batch + own), batch, len(own))

        def as_one_row(node: Any) -> Any:
            return (
                Unbatched([jnp.asarray(x)[None] for x in node.arrays])
                if is_unbatched(node)
                else node
            )

        return jax.tree.map(as_one_row, self._mapped(as_rows), is_leaf=is_unbatched)

    def _checked(self, *others: Any) -> Self:
        """Ready for `batched_jit`. The first array among `others` and its own sets the dtype."""
        dtype = float_dtype(*others, *jax.tree.leaves(self))
        model = self._in(dtype)
        model, users = model._with(link=model._link(dtype)), model.users
        is_simple = users.correlation is None and isinstance(users.fading, Distribution | None)
        if users.antennas == 1 or model.relay.antennas > 1 or not is_simple:
            return model
        # A fresh beam to one antenna adds up the branches, which is a distribution of its own.
        distribution = Nakagami(1.0) if users.fading is None else users.fading
        distribution = distribution.combined(users.antennas)._in(dtype)
        mean_snr = users.mean_snr * users.antennas
        return model._with(users=users._with(mean_snr=mean_snr, fading=distribution, antennas=1))


# The checked models of a slot's independent paths, which have the same users and dtype.
Paths: TypeAlias = tuple[Model, ...]


def model_ndim(models: Model | Paths, *_: Any) -> Any:
    """The `core_ndim` of a function whose first argument is a checked model, or several."""

    def axes(path: Any, leaf: Any) -> int:
        names = [key.name for key in path if hasattr(key, "name")]
        return int("interference" in names or (names[0] == "users" and names[1] in Users._PER_USER))

    return jax.tree.map_with_path(axes, models)
