"""What the points of a grid draw. All meet the same numbers, and those with one fading share it.

Changing a stream or a shape here changes what a stored run would go on with.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hstc_jax import channel, link
from hstc_jax._core.domains import DOMAINS
from hstc_jax._core.rows import row_major
from hstc_jax._model.gains import UnitFades
from hstc_jax._model.sampling import Fades, Sources, at_unit_mean, sources_of
from hstc_jax.sweep.studies._parameters import Grid
from hstc_jax.sweep.studies._systems import Point, path_at, paths_at

_PLACES, _SHADOWS, _FADES = 5, 6, 2**16
_MAX_FADINGS, _MAX_HELD = 16, 2**22  # that a hop may have to be shared, and the numbers of them all
_STAND_IN = "any_"
_LAWS = "nakagami_m", "rician_k", "antennas"
_FADING_OF = {
    "user": [f"user_{name}" for name in (*_LAWS, *DOMAINS)],
    "link": [*(f"link_{name}" for name in _LAWS), *DOMAINS],
    "interferer": [f"interferer_{name}" for name in _LAWS],
}


def shared_fadings(system: Grid, width: np.ndarray) -> dict[str, np.ndarray]:
    """What lets a block be drawn ahead of its points, from the values of their `system`.

    A value that varies gets a stand-in. If a hop has few fadings, the stand-ins list them, and each
    point gets the place of its own.
    """
    varying = {name: x for name, x in system.items() if len(x) > 1 and x.dtype.kind in "if"}
    found = {_STAND_IN + name: x[:1] for name, x in varying.items()}
    for hop, names in _FADING_OF.items():
        if not (own := {name: varying[name] for name in names if name in varying}):
            continue
        _, rows, place = np.unique(np.stack(list(own.values()), 1), True, True, axis=0)
        is_shared = len(rows) <= min(_MAX_FADINGS, _MAX_HELD // width.max(), len(place) - 1)
        found[f"draws_{hop}_anew"] = np.array([not is_shared])
        if is_shared:
            found |= {f"{hop}_place": place.ravel()}
            found |= {f"each_{name}": x[rows][None] for name, x in own.items()}
    return found


class Draws(NamedTuple):
    """For a block's `streams`: so many `users`, in one slot a trial or in so many `tries`."""

    streams: Any
    users: int
    tries: int | None = None

    def shared(self, fixed: Point) -> list[Sources]:
        """For each path. Several fadings are on a first axis, and too many give None."""
        stand_ins = {x.removeprefix(_STAND_IN): fixed[x] for x in fixed if x.startswith(_STAND_IN)}
        point = {**stand_ins, **fixed}

        def of_source(path: int, number: int, _: Any) -> Any:
            hop = _hop_of(paths_at(point)[path], number)
            each = {x: point[f"each_{x}"] for x in _FADING_OF[hop] if f"each_{x}" in point}

            def drawn(fading: Point) -> UnitFades:
                found = self._drawn(paths_at({**point, **fading})[path], path, number)
                return jax.tree.map(row_major, found)  # or XLA may transpose it at each point

            if point.get(f"draws_{hop}_anew"):
                return None
            return lax.map(drawn, each) if each else drawn({})

        return _for_each_source(of_source, list(map(self._sources, paths_at(point))))

    def at(self, point: Point, shared: list[Sources]) -> list[Fades]:
        """Each path's fades, as `at_unit_mean` gives them. Their batch is (trials, [tries])."""
        paths = paths_at(point)

        def of_source(path: int, number: int, _: Any) -> UnitFades:
            drawn, place = shared[path][number], point.get(f"{_hop_of(paths[path], number)}_place")
            if drawn is None:
                return self._drawn(paths[path], path, number)
            return drawn if place is None else jax.tree.map(lambda x: x[place], drawn)

        units = _for_each_source(of_source, list(map(self._sources, paths)))
        return list(map(at_unit_mean, map(self._model, paths), units))

    def _model(self, path: Point) -> Any:
        means = jnp.ones(self.users)
        return path_at({x: path[x] for x in path if x != "rate_weights"}, means)._in(means.dtype)

    def _sources(self, path: Point) -> Sources:
        """A scenario that names antennas has complex channels even where there is only one."""
        sources = sources_of(self._model(path))
        if not (beam := path["beam_antennas"]):
            return sources
        antennas = path.get("relay_antennas", 1), beam
        return sources._replace(users=dataclasses.replace(sources.users, antennas=antennas))

    def _drawn(self, path: Point, index: int, number: int) -> UnitFades:
        source, (seed, trials) = self._sources(path)[number], self.streams
        trials = trials if self.tries is None else trials[:, None]
        given = len(Sources._fields) * index + number, trials, jnp.result_type(float)
        return source.at(source.uniforms((seed, _FADES), *given, self.tries or 1))


def _hop_of(path: Point, number: int) -> str:
    """Whose fading that source of a path has. A direct path's users have the link's."""
    return ("link" if "direct_mean" in path else "user", "interferer", "link", "interferer")[number]


def _for_each_source(function: Callable[..., Any], paths: list[Sources]) -> list[Sources]:
    return [x.each(functools.partial(function, path)) for path, x in enumerate(paths)]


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
