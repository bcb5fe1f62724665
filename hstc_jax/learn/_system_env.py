"""One slot of any system as an episode."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax._core.arguments import numeric
from hstc_jax._core.elementary import divide, power_of
from hstc_jax._core.orders import as_order, checked_order, is_valid_order
from hstc_jax._core.slots import NEARLY
from hstc_jax._core.streams import Streams
from hstc_jax.learn._environment import Features, PickAndStop, State, Step
from hstc_jax.system import BestPath, Fades, System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SystemObservation(Features):
    """What a policy sees. No feature depends on the channels' phases or on the number of antennas.

    Attributes:
        snr: (N,) reported linear SNRs, summed over the antennas, at each user's best relay.
        action_mask: (N + 1,) who may be decoded next. Its last entry, stopping, is always true.
        scheduled: (N,) who has been picked.
        place: (N,) 1 for the first user picked, 2 for the next, and 0 for the others.
        target: (N,) each user's target, in bit/s/Hz.
        overlap: (N, N) the squared cosine between two users' channels; 1 with one antenna.
        rates: (N, N) row j has every user's rate on the reports if j is picked next. The row of a
            user who has been picked is for stopping now.
        spare: (N,) for each row, the least ratio of a rate to its target, the link's included.
        reports: the `Fades` as reported, for `net.decode` and `net.schedule`. They are left out of
            a flat observation, and of Gymnasium's.
    """

    snr: Float[Array, "*batch users"]
    action_mask: Bool[Array, "*batch actions"]
    scheduled: Bool[Array, "*batch users"]
    place: Int[Array, "*batch users"]
    target: Float[Array, "*batch users"]
    overlap: Float[Array, "*batch users users"]
    rates: Float[Array, "*batch users users"]
    spare: Float[Array, "*batch users"]
    reports: Any = dataclasses.field(repr=False)
    _seed: Any = dataclasses.field(repr=False)  # it drew the reports, and none of their ageing


@dataclasses.dataclass(eq=False, repr=False)
class Env(PickAndStop):
    """An environment for one slot of any system, whose reward is the goodput.

    The policy picks users by their reports. Action i < N decodes user i next, unless the relay
    chooses its own order. Action N sends the slot, as does a masked-out action, which sets
    `info["invalid_action"]`. The channels then age, with that step's key, and the one reward is the
    goodput of `net.decode`. `info["delivered"]` says whose it is. Steps after the end change
    nothing. The policy sees a `SystemObservation`.

    With fresh reports, the mask allows only what keeps every target. With outdated ones it allows
    all that the link can carry, since a user who misses its target on the reports may yet meet it.

    Args:
        net: a `System` or a `BestPath`, with no batch axes.
        auto_reset: start a new episode on the last step, as gymnax's wrappers expect.
            `info["final_observation"]` is then the last observation of the old one.
        flat_observation: join the observation's arrays, in order, into one vector of floats.

    Example:
        >>> from hstc_jax import learn
        >>> from hstc_jax.system import System, Users
        >>> learn.Env(System(Users([80.0, 20.0], rate=1.5, correlation=0.95))).num_actions
        3
    """

    net: System | BestPath
    _: dataclasses.KW_ONLY
    auto_reset: bool = False
    flat_observation: bool = False

    _reset_option = "fades"

    def _check(self) -> None:
        if not isinstance(net := self.net, System | BestPath):
            raise ValueError(f"net must be a system.System or a system.BestPath, not {net!r}")
        if net.shape:
            raise ValueError(
                f"net is a batch of shape {net.shape}; use jax.vmap for a batch of environments"
            )
        super()._check()

    @property
    def num_users(self) -> int:
        """The number N of users."""
        return self.net.num_users

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some arguments, or fields of its system, changed.

        Args:
            **changes: new values by name, for the constructor or for `System.replace`.

        Returns:
            An `Env`.

        Example:
            >>> from hstc_jax import learn
            >>> from hstc_jax.system import System, Users
            >>> learn.Env(System(Users([80.0, 20.0], rate=1.5))).replace(rate=2).net.users.rate
            2.0
        """
        own = {name: changes.pop(name) for name in self._names() if name in changes}
        env = super().replace(**own)
        return env.replace(net=env.net.replace(**changes)) if changes else env

    def reset(self, key: Array, fades: Any = None, params: Self | None = None) -> tuple[Any, Any]:
        """Start an episode of one slot.

        Args:
            key: a JAX random key, for the reports.
            fades: one slot's reported and true `Fades`, as `net.sample` gives them, to use in place
                of new ones. `params` may stand here, where gymnax's wrappers put it.
            params: an environment of this kind to stand in for this one, as gymnax passes it.

        Returns:
            The first observation, and the state.

        Example:
            >>> import jax
            >>> from hstc_jax import learn
            >>> from hstc_jax.system import System, Users
            >>> env = learn.Env(System(Users([80.0, 20.0], rate=1.5)))
            >>> obs, state = env.reset(jax.random.key(0), fades=[30.0, 1.0])
            >>> print(obs.action_mask)
            [ True False  True]
        """
        return self._reset(key, fades, params)

    def _checked_channels(self, fades: Any) -> Any:
        if self.auto_reset:
            raise ValueError("auto_reset draws new fades, so give your own only without it")
        each = [x if isinstance(x, Fades) else Fades(x) for x in self.net._for_each_path(fades)]
        each = [
            Fades(*(x if x is None else jnp.asarray(x) for x in vars(y).values())) for y in each
        ]
        fades = each[0] if len(each) == 1 else tuple(each)
        for slot in (fades, _as_reported(fades)):
            if shape := self.net.decode(slot).sum_rate.shape:
                raise ValueError(f"fades must be one slot's, not {shape} of them; use jax.vmap")
        return fades

    def _checked_users(self, users: Any) -> Array:
        if (given := numeric("users", users)).dtype == bool:
            return super()._checked_users(users)
        if given.ndim != 1:
            raise ValueError(f"users must be one mask or one order, not of shape {given.shape}")
        return checked_order(users, (self.num_users,))

    @property
    def _is_stale(self) -> bool:
        return any(path.users.correlation is not None for path in self.net.paths)

    def _start(self, key: Array, given: Any) -> State:
        """It keeps the true fades, if they are `given`."""
        net, seed = self.net, jax.random.bits(key, (2,), jnp.uint32) if given is None else None
        reports = _as_reported(net.sample(_key_of(seed)) if given is None else given)
        snr, overlap = _strengths_and_overlaps(net, reports)
        order, nobody = jnp.full(self.num_users, -1, jnp.int32), jnp.zeros_like(snr, bool)
        mask, rates, spare, target = self._look_ahead(reports, snr, order)
        features = snr, mask, nobody, order + 1, jnp.diagonal(target), overlap, rates, spare
        return State(SystemObservation(*features, reports, seed), nobody.any(), given)

    def _look_ahead(self, reports: Any, snr: Array, order: Array) -> tuple[Array, ...]:
        """The mask; and with each user next, the rates, what is spare, and the targets."""
        user = jnp.arange(self.num_users, dtype=jnp.int32)
        is_new = (order[None] != user[:, None]).all(1)
        joins = (user == (order >= 0).sum(dtype=jnp.int32))[None] & is_new[:, None]
        tried = self.net.decode(reports, jnp.where(joins, user[:, None], order[None]))
        rates, target = tried.rate, tried.target
        shares = divide(rates, jnp.where(target > 0, target, 1))
        least = shares.min(1, where=target > 0, initial=1e9)
        spare = jnp.minimum(least, divide(tried.sum_rate, target.sum(1)))
        overloads = tried.sum_rate < NEARLY * jnp.minimum(rates.sum(1), target.sum(1))
        fits = ~overloads if self._is_stale else ~tried.outage
        return jnp.append(is_new & (snr > 0) & fits, True), rates, spare, target

    def _picked(self, obs: SystemObservation) -> Array:
        """In the order in which they were picked."""
        user = jnp.arange(self.num_users, dtype=jnp.int32)
        return jnp.where(obs.place[None] == 1 + user[:, None], user[None], -1).max(1)

    def _with_user(self, obs: SystemObservation, user: Array) -> SystemObservation:
        order = self._picked(obs).at[obs.place.max()].set(user, mode="drop")
        mask, rates, spare, _ = self._look_ahead(obs.reports, obs.snr, order)
        return _with_order(obs, order, action_mask=mask, rates=rates, spare=spare)

    def _send(self, key: Array, state: State, users: Array, by_mask: bool) -> Step:
        """`users` is a mask or an order."""
        obs, over, given = state
        order = in_best_order(self, obs.reports, as_order(users)) if users.dtype == bool else users
        absent = ((order >= 0) & (obs.snr[order] == 0)).any()
        invalid = absent | ~is_valid_order(order, self.num_users)
        order = jnp.where(invalid, -1, order)
        fades = later_fades(self, obs, Streams(key)[1]) if given is None else given
        found = self.net.decode(fades, order)
        obs = _with_order(obs, order, action_mask=jnp.arange(self.num_actions) == self.num_users)
        info = {"invalid_action": invalid, "delivered": found.delivered}
        return Step(State(obs, jnp.ones_like(over), given), found.goodput, info)


def _key_of(seed: Any) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def _as_reported(fades: Any) -> Any:
    def of_path(own: Fades) -> Fades:
        known = own.users if own.reported is None else own.reported
        return Fades(known, own.link, interference=own.interference)

    return jax.tree.map(of_path, fades, is_leaf=lambda x: isinstance(x, Fades))


def later_fades(env: Env, obs: SystemObservation, key: Array) -> Any:
    """A draw of what the slot meets, given its reports."""
    if not env._is_stale:
        return obs.reports
    if obs._seed is None:
        raise ValueError(
            "only reports that the environment drew can be aged anew; reset without fades"
        )
    return env.net.sample(_key_of(obs._seed), ageing_key=key)


def in_best_order(env: Env, fades: Any, orders: Array) -> Array:
    """Each set's users in the order that leaves the most margin on the reports."""
    if all(path.relay.decoding != "in_order" for path in env.net.paths):
        return orders
    ordering = env.net.replace(decoding="best_order")
    return ordering.decode(_as_reported(fades), orders).order


def _with_order(obs: SystemObservation, order: Array, **changes: Array) -> SystemObservation:
    is_at = order[None] == jnp.arange(len(obs.snr), dtype=jnp.int32)[:, None]
    place = jnp.where(is_at, jnp.cumsum(order >= 0, dtype=jnp.int32)[None], 0).max(1)
    return dataclasses.replace(obs, scheduled=place > 0, place=place, **changes)


def _strengths_and_overlaps(net: System | BestPath, reports: Any) -> tuple[Array, Array]:
    """Over blocks an SNR is the mean, and an overlap weighs blocks and relays by their powers."""
    snrs, products, bounds = [], [], []
    for path, fades in zip(net.paths, net._for_each_path(reports), strict=True):
        h = fades.users.reshape(path.num_relays, path.num_blocks, path.num_users, -1)
        power = power_of(h).sum(-1) if jnp.iscomplexobj(h) else h[..., 0] * 1.0
        bound = power[..., None] * power[..., None, :]
        inner = (h[..., None, :] * h[..., None, :, :].conj()).sum(-1)
        snrs.append(power.mean(1))
        products.append((power_of(inner) if jnp.iscomplexobj(h) else bound).sum((0, 1)))
        bounds.append(bound.sum((0, 1)))
    bound = sum(bounds)
    overlap = jnp.minimum(divide(sum(products), jnp.where(bound > 0, bound, 1)), 1)
    return jnp.concatenate(snrs).max(0), overlap
