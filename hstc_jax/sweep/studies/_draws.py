"""Which random stream of a trial each fade comes from, so that grid points share their draws.

Changing a stream or a shape here changes what a stored run would go on with.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax import channel, link
from hstc_jax._core.domains import MAX_PATHS
from hstc_jax._core.part import broadcast_fields
from hstc_jax._model.gains import UnitFades, draw_unit_fades, gains
from hstc_jax._model.sampling import interference_of
from hstc_jax.sweep.studies._systems import Point, link_distribution
from hstc_jax.system import System, Users

_SATELLITE, _PLACES, _SHADOWS, _AGEING = 2, 5, 6, 7
_AT_RELAY, _AT_SATELLITE = 8, 9
_STREAMS_PER_PATH = 16


class Shared(NamedTuple):
    """The first relay's draws. `link` is None if its distribution is not shared.

    The `users` are Rayleigh's. Any other distribution may differ between points, so a trial draws
    it.
    """

    users: UnitFades
    link: Array | None


class AtRelay(NamedTuple):
    """A system with checked arrays, and its draws.

    The `users`' are of mean 1, with the trials first. The `link`'s are SNRs, as (blocks,
    satellites, trials, *slots), and the `interference` is (trials, blocks, *slots, interferers).
    """

    net: System
    users: UnitFades
    link: Array | None
    interference: Array | None


class Layout(NamedTuple):
    """A trial's `users` come from this `stream` in this shape, and all else in `slots`."""

    stream: int
    users: tuple[int, ...]
    slots: tuple[int, ...]

    @property
    def _trials_axis(self) -> int:
        """Just before the slots, so that a CPU makes vectors of both."""
        return len(self.users) - len(self.slots)

    def shared(self, streams: Any, point: Point, *, ages: bool) -> Shared:
        rayleigh = Users(jnp.ones(1), 1.0, correlation=0.0 if ages else None)
        users, distribution = self._of_users(rayleigh, streams, point), link_distribution(point)
        # Flattened, they are stored in this order; XLA would transpose them at each grid point.
        users = jax.tree.map(lambda x: lax.optimization_barrier(x.ravel()).reshape(x.shape), users)
        return Shared(
            users, None if distribution is None else self._of_link(distribution, streams, point)
        )

    def at_relay(self, net: System, streams: Any, point: Point, shared: Shared | None) -> AtRelay:
        net = net._in(net.users.mean_snr.dtype)
        is_shared = shared is not None and net.users.fading is None
        users = shared.users if shared and is_shared else self._of_users(net.users, streams, point)
        users = jax.tree.map(lambda x: jnp.moveaxis(x, self._trials_axis, 0), users)
        others, shape = net.relay.interference, (net.num_blocks, *self.slots)
        if others is not None:
            draw = functools.partial(others._draw, shape=shape, antennas=net.relay.antennas)
            others = interference_of(net, jax.vmap(draw)(streams.fast_key(_AT_RELAY)))
        if (onward := net.link) is None or onward.is_steady:
            return AtRelay(net, users, None, others)

        gain = None if shared is None or "link_antennas" in point else shared.link
        if gain is None and onward.fading is not None:
            gain = self._of_link(onward.fading, streams, point)
        if onward.interference is None:
            return AtRelay(net, users, onward._snr(gain), others)
        interferers = self._at_each_satellite(
            lambda *given: onward.interference._draw(*given).reported, _AT_SATELLITE, streams, point
        )
        return AtRelay(net, users, onward._snr(gain, interferers), others)

    def _of_users(self, users: Users, streams: Any, point: Point) -> UnitFades:
        beam = point["beam_antennas"]
        antennas = (point.get("relay_antennas", 1), beam) if beam else ()

        def draw(*keys: Any) -> UnitFades:
            return draw_unit_fades(
                users.fading, users.correlation, users.mean_snr, keys, self.users, antennas
            )

        return jax.vmap(draw, out_axes=self._trials_axis)(
            streams.fast_key(self.stream), streams.fast_key(_AGEING)
        )

    def _of_link(self, distribution: Any, streams: Any, point: Point) -> Array:
        def draw(key: Array, shape: tuple[int, ...]) -> Array:
            return gains(broadcast_fields(distribution, shape), key, shape)

        return self._at_each_satellite(draw, _SATELLITE, streams, point)

    def _at_each_satellite(self, draw: Any, stream: int, streams: Any, point: Point) -> Array:
        shape, satellites = (
            (point.get("num_blocks", 1), *self.slots),
            point.get("num_satellites", 1),
        )

        def to_one(streams: Any) -> Array:
            return jax.vmap(lambda key: draw(key, shape), out_axes=1)(streams.fast_key(stream))

        if satellites == 1:
            return to_one(streams)[:, None]
        return _each(to_one, streams, satellites, 1).swapaxes(0, 1)


class _OwnStreams(NamedTuple):
    """Those of one relay or satellite. The first keeps the numbers that it has when alone."""

    streams: Any
    offset: Array

    def fast_key(self, stream: Any) -> Array:
        return self.streams.fast_key(stream + self.offset)


def _each(function: Callable[[Any], Any], streams: Any, count: int, stride: int) -> Any:
    offsets = jnp.arange(count, dtype=jnp.uint32) * (stride * _STREAMS_PER_PATH)
    return lax.map(lambda offset: function(_OwnStreams(streams, offset)), offsets)


def of_path(index: int, streams: Any, shared: Shared) -> tuple[Any, Shared | None]:
    """A path's own streams, and what it shares with other grid points."""
    offset = jnp.uint32(index * MAX_PATHS**2 * _STREAMS_PER_PATH)
    return (_OwnStreams(streams, offset), None) if index else (streams, shared)


def each_relay(
    function: Callable[..., Any], streams: Any, point: Point, shared: Shared | None
) -> Any:
    """`function(streams, shared)` for each relay, with the relays on a new first axis."""
    if point.get("num_relays", 1) == 1:
        return jax.tree.map(lambda x: x[None], function(streams, shared))
    return _each(lambda own: function(own, None), streams, point["num_relays"], MAX_PATHS)


def shown(by_relay: dict[str, Array], point: Point, path: int) -> dict[str, Array]:
    """For `replay`: the trials first, and then the relays if the scenario has any."""
    return {
        name + f"_of_path_{path}" * bool(path): x.swapaxes(0, 1) if "num_relays" in point else x[0]
        for name, x in by_relay.items()
    }


def dropped_users(streams: Any, point: Point, count: int) -> Array:
    """The mean SNRs of users in the cell, for each trial of a block."""
    noise = link.thermal_noise_dbm(
        point["bandwidth_mhz"], noise_figure_db=point.get("noise_figure_db", 0.0)
    )

    def loss_db(place_key: Array, shadow_key: Array) -> Array:
        ring = point["cell_inner_radius_m"], point["cell_radius_m"]
        return link.sample_path_loss_db(
            shadow_key,
            link.sample_distance_m(place_key, *ring, count),
            point["cell_frequency_ghz"],
            point["path_loss_exponent"],
            point.get("cell_shadowing_db", 0.0),
            reference_m=point.get("cell_reference_m", 1.0),
        )

    losses = jax.vmap(loss_db)(streams.fast_key(_PLACES), streams.fast_key(_SHADOWS))
    return channel.from_db(point["user_eirp_dbm"] - noise - losses)
