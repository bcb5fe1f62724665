"""The methods of a `System` and a `BestPath`, which check their arguments and take a route."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from hstc_jax._core.arguments import (
    Values,
    check,
    has_concrete_nan,
    numeric,
    real,
    sample_shape,
    whole,
)
from hstc_jax._core.distributions import refuse_inaccurate
from hstc_jax._core.domains import MARGIN, MAX_SEARCHED, MAX_SUBSETS, RATE
from hstc_jax._core.estimates import Estimate
from hstc_jax._core.routes import RELAYS, is_paper_model, route_of
from hstc_jax._core.trials import checked_trials
from hstc_jax._model.parts import Model, Paths
from hstc_jax._model.sampling import Fades
from hstc_jax._model.simulation import Simulation, simulate
from hstc_jax._model.slots import Decoded, checked_listing, checked_slots, decoded, sampled
from hstc_jax._solvers.arguments import checked_count, refuse_many_choices
from hstc_jax._solvers.assumptions import assumptions_of
from hstc_jax._solvers.estimate.paths import REPLICATES, estimate, gradient, solver_of
from hstc_jax._solvers.outage.paths import Solver, exact_outage
from hstc_jax._solvers.schedule.paths import scheduled
from hstc_jax._solvers.schedule.picks import Schedule
from hstc_jax._solvers.select.groups import Selection
from hstc_jax._solvers.select.paths import assumptions_of_all, is_ordered, selection
from hstc_jax._solvers.uplink import largest_whole_m


class Network:
    """One path from the users to the satellite, or several."""

    @property
    def paths(self) -> tuple[Any, ...]:
        """The systems of its paths, as they were given."""
        raise NotImplementedError

    def _paths(self, *others: Any) -> Paths:
        """Those checked, with one batch. The first array, `others` first, sets the dtype."""
        raise NotImplementedError

    def _for_each_path(self, fades: Any) -> tuple[Any, ...]:
        raise NotImplementedError

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), *, ageing_key: Array | None = None
    ) -> Any:
        """Draw the channels of some slots. The draws are differentiable in the system's fields.

        Args:
            key: a JAX random key.
            shape: the axes of independent slots, which go in front of the system's own.
            ageing_key: a key that ages the reports, in place of `key`. Map over it to see what one
                set of reports, with its lines of sight, may become.

        Returns:
            The `Fades` of `shape + self.shape` slots. A `BestPath` gives a tuple of them, with one
            for each path.

        Example:
            >>> import jax
            >>> from hstc_jax.system import System, Users
            >>> System(Users([100.0, 30.0, 10.0], 1.0)).sample(jax.random.key(0), 500).users.shape
            (500, 3)
        """
        keys = key, key if ageing_key is None else ageing_key
        fades = sampled(self._paths(), keys, sample_shape(shape))
        return fades if len(fades) > 1 else fades[0]

    def decode(
        self, fades: Fades | Sequence[Fades] | Values, order: Values | None = None
    ) -> Decoded:
        """Compute each user's SINR and rate on given channels, and whether its message arrives.

        It uses the true channels, not the reported ones. Cancellation ends at the first failure. A
        user passes within a part in 10⁵ of its target, so rounding fails no schedule.

        Args:
            fades: channel realisations, as `sample` gives them. The users' array alone will do,
                unless the link fades or the relay has interferers.
            order: who sends, as (..., places) user indices in decoding order with −1 for an empty
                place, or as a boolean mask (..., N). None is all users, as they stand.

        Returns:
            A `Decoded`, with the users in their own order.

        Example:
            >>> from hstc_jax.system import System, Users
            >>> slot = System(Users([100.0, 10.0], rate=1.0)).decode([10.0, 0.25])
            >>> print(slot.sinr, slot.delivered)
            [8.   0.25] [ True False]
        """
        paths, each = checked_slots(self, fades, reported=False)
        return decoded(paths, each, checked_listing(paths[0], order))

    def schedule(
        self,
        fades: Fades | Sequence[Fades] | Values,
        *,
        num_scheduled: Values | None = None,
        margin_db: Values | None = None,
        exhaustive: bool = False,
    ) -> Schedule:
        """Schedule the most users who meet their targets, and then seek the highest sum rate.

        It uses the reported channels, which are the true ones unless the users have a
        `correlation`.

        Args:
            fades: channel realisations, as `sample` gives them. The users' array alone will do,
                unless the link fades or the relay has interferers.
            num_scheduled: (...) serve exactly this many users, or nobody if that cannot be done.
            margin_db: (...) ask each user for this much more SINR than its target needs, in dB.
            exhaustive: try every order, for the true optimum. The default may fall a little short.

        Returns:
            A `csi.Schedule`, or with several relays, satellites or paths a `csi.PathSchedule`.

        Example:
            >>> from hstc_jax.system import System, Users
            >>> net = System(Users([20.0] * 5, rate=1.0))
            >>> print(net.schedule([17.0, 10.0, 9.0, 7.0, 5.0]).order)
            [ 0  1  4 -1 -1]
        """
        paths, each = checked_slots(self, fades, reported=True)
        _check_rate(self)
        count = None if num_scheduled is None else whole("num_scheduled", num_scheduled)
        dtype, users = paths[0].users.rate.dtype, paths[0].num_users
        margin = None if margin_db is None else real("margin_db", margin_db, dtype, MARGIN)
        routes = tuple(route_of("schedule", assumptions_of(model)) for model in paths)
        if "search" in routes and users > MAX_SEARCHED:
            raise ValueError(
                f"schedule searches among {MAX_SEARCHED} users at most for this system, not "
                f"{users:,}; give it the likeliest"
            )
        found = scheduled(paths, each, count, margin, routes, bool(exhaustive))
        if exhaustive and has_concrete_nan(found.sum_rate):
            raise ValueError("a draw has too many feasible orders to try; leave exhaustive out")
        return found

    def outage(self, order: Values | None = None) -> Array:
        """Compute the exact probability that some user's message is lost.

        Args:
            order: who sends, as (..., places) user indices in decoding order with −1 for an empty
                place, or as a boolean mask (..., N). None is all users, as they stand.

        Returns:
            (...) the probability, which is differentiable in the system's fields.

        Raises:
            ValueError: if the system has no closed form. The message names the part that prevents
                it, and `estimate_outage` will work.

        Example:
            >>> import jax
            >>> from hstc_jax.system import System, Users
            >>> net = System(Users([10.0, 100.0], rate=0.5))
            >>> print(f"{net.outage([1, 0]):.4f}")
            0.0841
            >>> print(f"{jax.grad(System.outage)(net, [1, 0]).users.rate:.3f}")
            0.192
        """
        return self._exactly("outage", order)

    def user_outage(self, order: Values | None = None) -> Array:
        """Compute the exact probability that each user's own message is lost.

        Args:
            order: who sends, as (..., places) user indices in decoding order with −1 for an empty
                place, or as a boolean mask (..., N). None is all users, as they stand.

        Returns:
            (..., N) the probabilities in the users' own order, with 0 for one that does not send.

        Raises:
            ValueError: if the system has no closed form for it. `simulate` will work.

        Example:
            >>> from hstc_jax.system import System, Users
            >>> print(System(Users([100.0, 10.0], rate=0.5)).user_outage().round(2))
            [0.04 0.08]
        """
        return self._exactly("user_outage", order)

    def _exactly(self, method: str, order: Any) -> Array:
        paths, each = self._paths(), method == "user_outage"

        def solver_for(model: Model) -> Solver:
            assumptions = assumptions_of(model, traced_values_fit=True)
            # As for relays, a user's outages multiply only if all paths decode in one order.
            assumptions |= {RELAYS} if len(paths) > 1 else set()
            return Solver(route_of(method, assumptions), largest_whole_m(model.users.fading, True))

        solvers = tuple(map(solver_for, paths))
        found = exact_outage(paths, checked_listing(paths[0], order), solvers, each)
        is_plain = all(x.link is None and x.users.fading is None for x in paths)
        return found if is_plain else refuse_inaccurate(found)

    def estimate_outage(self, key: Array, *, trials: int, order: Values | None = None) -> Estimate:
        """Estimate the outage of any system, without bias.

        The result is exact where `outage` is. Elsewhere it comes from importance sampling, in
        memory that does not grow with the trials. `jax.grad` gives an estimate of the gradient in
        every field, but raises `TypeError` for those of your own fading if that has no `cdf`.
        A batch shares its draws, so a curve comes out smooth.

        Args:
            key: a JAX random key.
            trials: the number of trials for each relay and each element of the batch, a plain int.
            order: who sends, as (..., places) user indices in decoding order with −1 for an empty
                place, or as a boolean mask (..., N). None is all users, as they stand.

        Returns:
            A `cdi.Estimate` of shape (...). Check its `undersampled` before you use it.

        Example:
            >>> import jax
            >>> from hstc_jax.system import Relay, System, Users
            >>> net = System(Users([100.0, 10.0], rate=1.0), Relay(antennas=2))
            >>> found = net.estimate_outage(jax.random.key(0), trials=10_000)
            >>> print(f"{found.estimate:.3f}", found.undersampled)
            0.006 False
        """
        paths = self._paths()
        listing, trials = checked_listing(paths[0], order), checked_trials(trials, 2)
        found = estimate(paths, listing, key, tuple(map(solver_of, paths)), trials)
        refuse_inaccurate(found.estimate, max(model.num_blocks for model in paths))
        return found

    def estimate_gradient(
        self, key: Array, *, trials: int, order: Values | None = None
    ) -> Estimate:
        """Estimate the gradient of the outage in every field, with its standard error.

        It is the mean of 16 independent gradients of `estimate_outage`, which share the trials. For
        a batch it is the gradient of the outages' sum. A field that has no gradient is NaN.

        Args:
            key: a JAX random key.
            trials: the number of trials for each relay and each element of the batch, 32 or more.
            order: who sends, as (..., places) user indices in decoding order with −1 for an empty
                place, or as a boolean mask (..., N). None is all users, as they stand.

        Returns:
            A `cdi.Estimate` whose `estimate`, `stderr`, `low` and `high` are each like this system,
            with a derivative in each field. Its `undersampled` is (...).

        Example:
            >>> import jax
            >>> from hstc_jax.system import System, Users
            >>> net = System(Users([100.0, 10.0], rate=0.5))
            >>> found = net.estimate_gradient(jax.random.key(0), trials=1000)
            >>> print(f"{found.estimate.users.rate:.3f}")
            0.192
        """
        paths = self._paths()
        listing, trials = checked_listing(paths[0], order), checked_trials(trials, 2 * REPLICATES)
        found, outage = gradient(self, listing, key, trials)
        refuse_inaccurate(outage, max(model.num_blocks for model in paths))
        return found

    def simulate(self, key: Array, *, trials: int, order: Values | None = None) -> Simulation:
        """Draw and decode many slots, and count the failures.

        Args:
            key: a JAX random key.
            trials: the number of slots, an int that may be traced. Memory does not grow with it,
                and a new number compiles nothing. The whole batch meets the same draws.
            order: who sends, as (..., places) user indices in decoding order with −1 for an empty
                place, or as a boolean mask (..., N). None is all users, as they stand.

        Returns:
            A `cdi.Simulation`, with the outage of the system and of each user, and that of the
            first relay's hops. If that relay amplifies, its second hop has the losses that a
            perfect link would save.

        Example:
            >>> import jax
            >>> from hstc_jax.system import System, Users
            >>> net = System(Users([100.0, 10.0], rate=0.5))
            >>> found = net.simulate(jax.random.key(0), trials=100_000)
            >>> print(f"{found.outage.estimate:.2f}")
            0.08
        """
        paths = self._paths()
        return simulate(paths, checked_listing(paths[0], order), key, trials)

    def select(
        self,
        num_scheduled: Values,
        key: Array | None = None,
        *,
        size: int | None = None,
        exhaustive: bool = False,
        trials: int | None = None,
    ) -> Selection:
        """Choose the K groups, and their decoding order, with the least outage in this system.

        Args:
            num_scheduled: the number K of groups. It must be a plain int unless you give `size`.
            key: a JAX random key, for a system with no closed form, whose orders are judged on
                random numbers. By default those are always the same.
            size: the most that K can be. K may then be traced or an array, and −1 fills the order.
            exhaustive: try every order. Otherwise it exchanges groups, if that is less work.
            trials: the trials by which each order is judged. The default is 256 for an estimator.
                For a simulation it is 4,096, or down to 512 with many blocks or antennas. Either is
                multiplied by the number of relays, up to eight.

        Returns:
            A `cdi.Selection`. Its `outage` is that of `estimate_outage` on other random numbers.

        Example:
            >>> from hstc_jax.system import System, Users
            >>> print(System(Users([50.0, 3.0, 200.0, 10.0, 120.0], rate=0.1)).select(3).order)
            [2 0 3]
        """
        paths, key = self._paths(), jax.random.key(0) if key is None else key
        _check_rate(self)
        count, size = checked_count(num_scheduled, size, groups := paths[0].num_users)
        if exhaustive:
            in_every_order = is_ordered(paths) and not is_paper_model(assumptions_of_all(paths))
            refuse_many_choices(num_scheduled, groups, MAX_SUBSETS, in_every_order)
        return selection(paths, count, key, size, exhaustive, trials)


def _check_rate(net: Network) -> None:
    """An outage may be asked for at a rate of 0, but a choice may not."""
    check("rate", numeric("rate", net.paths[0].users.rate), RATE)
