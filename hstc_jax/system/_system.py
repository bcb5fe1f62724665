"""`System`: its methods check their arguments, and take the route that the table gives."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import cdi, csi
from hstc_jax._core.arguments import Values, check, real, sample_shape, whole
from hstc_jax._core.conversion import is_traced, shows_nan
from hstc_jax._core.domains import MARGIN, MAX_SUBSETS, MOST_SEARCHED, RATE, refuse_many_subsets
from hstc_jax._core.laws import refuse_inaccurate
from hstc_jax._core.routes import in_every_order, route_of
from hstc_jax._core.text import unknown
from hstc_jax._core.trials import checked_trials
from hstc_jax._model.part import Part
from hstc_jax._model.parts import Model
from hstc_jax._model.sampling import Fades
from hstc_jax._model.simulation import vouched
from hstc_jax.cdi._relaxed import checked_count
from hstc_jax.system._assumptions import assumptions_of, largest_whole_m
from hstc_jax.system._estimates import estimate, judge_of, simulation
from hstc_jax.system._outage import Way, exact_outage
from hstc_jax.system._scheduling import scheduled
from hstc_jax.system._selection import chosen_order, search_for
from hstc_jax.system._slots import Decoded, checked_listing, checked_slots, decoded, sampled


class System(Model):
    """Users, the relay that hears them, and its link to the satellite.

    Args:
        users: a `Users`.
        relay: a `Relay`; by default the paper's.
        link: a `DecodeForward`, or None for a link that never fails. It may be your own object
            with `sample(key, shape)` for its SNRs, and `capacity(snr)` if that is not Shannon's.
        num_relays: alike and independent. The one that delivers the most carries the slot.
        num_satellites: alike and independent. Each relay uses its best.
        num_blocks: the independent fading blocks that a codeword spans, on both hops.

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

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Fades:
        """Draw the `Fades` of `shape + self.shape` slots. They are differentiable."""
        return sampled(self._checked(), key, sample_shape(shape))

    def decode(self, fades: Fades | Values, order: Values | None = None) -> Decoded:
        """Each user's SINR and rate on these true fades, and whether its message is delivered.

        `fades` may be the users' array alone, unless the link fades. Cancellation ends at the first
        failure. A user passes within a part in 10⁵ of its rate, so rounding fails no schedule.
        """
        model, fades = checked_slots(self, fades, reported=False)
        return decoded(model, fades, checked_listing(model, order))

    def schedule(
        self,
        fades: Fades | Values,
        *,
        num_scheduled: Values | None = None,
        margin_db: Values | None = None,
        exhaustive: bool = False,
    ) -> csi.Schedule:
        """The most users who meet their targets on the reported fades, then the highest sum rate.

        Args:
            fades: as for `decode`.
            num_scheduled: (...) serve exactly so many, or nobody if that cannot be done.
            margin_db: (...) ask of each user so much more SINR than its target needs.
            exhaustive: try every order, for the true optimum. The default may fall a little short.

        Returns:
            A `csi.Schedule`, or with several relays or satellites a `csi.PathSchedule`.
        """
        model, fades = checked_slots(self, fades, reported=True)
        check("rate", model.users.rate, RATE)
        count = None if num_scheduled is None else whole("num_scheduled", num_scheduled)
        dtype, route = model.users.rate.dtype, route_of("schedule", assumptions_of(model))
        margin = None if margin_db is None else real("margin_db", margin_db, dtype, MARGIN)
        if route == "search" and model.num_users > MOST_SEARCHED:
            raise ValueError(
                f"schedule searches among {MOST_SEARCHED} users at most for this system, not "
                f"{model.num_users:,}; give it the likeliest"
            )
        found = scheduled(model, fades, count, margin, route, bool(exhaustive))
        if exhaustive and shows_nan(found.sum_rate):
            raise ValueError("a draw has too many feasible orders to try; leave exhaustive out")
        return found

    def outage(self, order: Values | None = None) -> Array:
        """(...) the exact probability that some user's message is lost. It is differentiable.

        A system with no closed form raises `ValueError`, which names the part to blame.
        """
        return self._exactly("outage", order)

    def user_outage(self, order: Values | None = None) -> Array:
        """(..., N) each user's exact outage, as for `outage`; 0 for one that does not send."""
        return self._exactly("user_outage", order)

    def _exactly(self, method: str, order: Any) -> Array:
        model = self._checked()
        route = route_of(method, assumptions_of(model, traced_m_is_whole=True))
        way = Way(route, largest_whole_m(model.users.fading))
        found = exact_outage(model, checked_listing(model, order), way, method == "user_outage")
        is_plain = model.link is None and model.users.fading is None
        return found if is_plain else refuse_inaccurate(found)

    def estimate_outage(
        self, key: Array, *, trials: int, order: Values | None = None
    ) -> cdi.Estimate:
        """An unbiased `cdi.Estimate` of `outage` from so many `trials`, for any system.

        It is exact where `outage` is. Elsewhere it uses an estimator for rare events if one takes
        this system, and otherwise counts simulated failures. Check `undersampled`.
        """
        model = self._checked()
        listing, trials = checked_listing(model, order), checked_trials(trials, 2)
        found = estimate(model, listing, key, *judge_of(model), trials)
        refuse_inaccurate(found.estimate, model.num_blocks)
        return found

    def simulate(self, key: Array, *, trials: int, order: Values | None = None) -> cdi.Simulation:
        """`sample` and `decode` so many `trials`, and count the failures, in constant memory.

        The `cdi.Simulation` has the outage of the system and of each user, and one relay's hops'.
        """
        model = self._checked()
        listing, trials = checked_listing(model, order), checked_trials(trials)
        return vouched(simulation(lax.stop_gradient(model), listing, key, trials), model)

    def select(
        self,
        num_scheduled: Values,
        key: Array | None = None,
        *,
        size: int | None = None,
        exhaustive: bool = False,
        trials: int | None = None,
    ) -> cdi.Selection:
        """The K groups, in decoding order, with the least outage in this very system.

        Args:
            num_scheduled: K, a plain int unless there is a `size`.
            key: for a system with no closed form, whose orders are judged on random numbers. By
                default they are always the same.
            size: the most that K can be. K may then be traced or an array, and -1 fills the order.
            exhaustive: try every order. Otherwise it exchanges groups, if that is less work.
            trials: to judge each order by. The default is 256 for an estimator, and for a
                simulation 4,096, or down to 512 with many blocks or antennas; times the relays,
                up to eight.

        Returns:
            A `cdi.Selection`. Its `outage` is that of `estimate_outage` on other random numbers.
        """
        model, key = self._checked(), jax.random.key(0) if key is None else key
        check("rate", model.users.rate, RATE)
        count, size = checked_count(num_scheduled, size)
        if size > model.num_users:
            name = "num_scheduled" if count is None else "size"
            raise ValueError(f"{name} is {size}, but there are only {model.num_users} groups")
        assumptions, search = assumptions_of(model), search_for(model, size, exhaustive, trials)
        if exhaustive and not is_traced(num_scheduled):
            for known in np.unique(num_scheduled).tolist():
                refuse_many_subsets(
                    model.num_users, known, MAX_SUBSETS, in_every_order(assumptions)
                )
        order = chosen_order(model, count, key, search)
        return cdi.Selection(
            order, _outage_of_choice(model, order, key, *judge_of(model), search.trials)
        )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _outage_of_choice(model: Model, order: Array, key: Array, *judged: Any) -> Array:
    # A bad draw's order is empty, which would have no outage.
    listing = jnp.where(order[..., :1] < 0, -2, order)
    return estimate(model, listing, jax.random.fold_in(key, 1), *judged).estimate
