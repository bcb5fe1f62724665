"""Which random stream of a trial each fade comes from, so that grid points share their draws.

Changing a stream or a shape here changes what a stored run would go on with.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax import channel, link
from hstc_jax._core.domains import MOST_PATHS
from hstc_jax._model.links import gains
from hstc_jax._model.part import widened
from hstc_jax._model.sampling import UnitFades, draw_unit_fades
from hstc_jax.sweep.studies._systems import Point, link_law
from hstc_jax.system import System, Users

_SATELLITE, _PLACES, _SHADOWS, _AGEING = 2, 5, 6, 7
_STREAMS_A_PATH = 16


class Shared(NamedTuple):
    """The first relay's draws. `link` is None if its law is not shared.

    The `users` are Rayleigh's. Any other law may differ between points, so a trial draws it.
    """

    users: UnitFades
    link: Array | None


class Layout(NamedTuple):
    """A trial's `users` come from this `stream` in this shape, and its link in `slots`."""

    stream: int
    users: tuple[int, ...]
    slots: tuple[int, ...]

    @property
    def _trials_axis(self) -> int:
        """Just before the slots, so that a CPU makes vectors of both."""
        return len(self.users) - len(self.slots)

    def shared(self, streams: Any, point: Point, *, ages: bool) -> Shared:
        rayleigh = Users(jnp.ones(1), 1.0, correlation=0.0 if ages else None)
        users, law = self._of_users(rayleigh, streams, point), link_law(point)
        # Flattened, they are stored in this order; XLA would transpose them at each grid point.
        users = jax.tree.map(lambda x: lax.optimization_barrier(x.ravel()).reshape(x.shape), users)
        return Shared(users, None if law is None else self._of_link(law, streams, point))

    def at_relay(
        self, net: System, streams: Any, point: Point, shared: Shared | None
    ) -> tuple[System, UnitFades, Array | None]:
        """The system with checked arrays, its users' draws with the trials first, and its link's.

        The link's are SNRs, as (blocks, satellites, trials, *slots).
        """
        net = net._in(net.users.mean_snr.dtype)
        is_shared = shared is not None and net.users.fading is None
        users = shared.users if shared and is_shared else self._of_users(net.users, streams, point)
        users = jax.tree.map(lambda x: jnp.moveaxis(x, self._trials_axis, 0), users)
        if net.link is None or net.link.is_steady:
            return net, users, None
        if shared is None or shared.link is None or "link_antennas" in point:
            return net, users, net.link._snr(self._of_link(net.link.fading, streams, point))
        return net, users, net.link._snr(shared.link)

    def _of_users(self, users: Users, streams: Any, point: Point) -> UnitFades:
        beam = point["beam_antennas"]
        antennas = (point.get("relay_antennas", 1), beam) if beam else ()

        def draw(key: Array, ageing_key: Array) -> UnitFades:
            return draw_unit_fades(users, key, ageing_key, self.users, antennas)

        return jax.vmap(draw, out_axes=self._trials_axis)(
            streams.fast_key(self.stream), streams.fast_key(_AGEING)
        )

    def _of_link(self, law: Any, streams: Any, point: Point) -> Array:
        shape, satellites = (
            (point.get("num_blocks", 1), *self.slots),
            point.get("num_satellites", 1),
        )

        def to_one(streams: Any) -> Array:
            each = jax.vmap(lambda key: gains(widened(law, shape), key, shape), out_axes=1)
            return each(streams.fast_key(_SATELLITE))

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
    offsets = jnp.arange(count, dtype=jnp.uint32) * (stride * _STREAMS_A_PATH)
    return lax.map(lambda offset: function(_OwnStreams(streams, offset)), offsets)


def each_relay(function: Callable[..., Any], streams: Any, point: Point, shared: Shared) -> Any:
    """`function(streams, shared)` for each relay, with the relays on a new first axis."""
    if point.get("num_relays", 1) == 1:
        return jax.tree.map(lambda x: x[None], function(streams, shared))
    return _each(lambda own: function(own, None), streams, point["num_relays"], MOST_PATHS)


def shown(by_relay: Any, point: Point) -> Any:
    """For `replay`: the trials first, and then the relays if the scenario has any."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1) if "num_relays" in point else x[0], by_relay)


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
