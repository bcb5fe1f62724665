"""A user's study that asks for `system` gets the parameters that describe one, as do commands."""

import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from hstc_jax.sweep._study import Study, asked_by, takes_any
from hstc_jax.sweep.studies._assumptions import OF_A_SYSTEM, STATIC, check_system
from hstc_jax.sweep.studies._hops import CELL, LINK_LAWS, LINKS
from hstc_jax.sweep.studies._parameters import Grid, check_values, loaded
from hstc_jax.sweep.studies._sum_rate import OF_USERS, check_users

_PARAMETERS = {name: x for name, x in (OF_USERS | OF_A_SYSTEM).items() if name not in CELL}
_OURS = "system."  # no argument of the user's can begin so
NETWORK = OF_A_SYSTEM.keys() - {"rate", "rate_weights", *CELL}


def system_of_groups(grid: Grid, mean_snr: Any, rate: float, weights: Any, needs_link: bool) -> Any:
    """From one value of some parameters of the `NETWORK`."""
    grid = {**grid, "rate": np.array([rate])} | (
        {} if weights is None else {"rate_weights": weights[None]}
    )
    if needs_link and not grid.keys() & LINKS:
        if grid.keys() & {"direct_snr", "direct_snr_db"}:
            raise ValueError(
                "a direct link gains and loses with the relay's, so give the relay_power or "
                "relay_snr at which it has its direct_snr"
            )
        grid["relay_power" if grid.keys() & LINK_LAWS else "relay_snr"] = np.ones(1)
    check_values(grid, OF_A_SYSTEM)
    check_system(grid, np.array([len(mean_snr)]), "groups")
    systems = loaded("_systems")
    (point,) = systems.points_of(systems.system_values(grid, for_outage=True))
    return systems.system_at(point, mean_snr)


def with_system(study: Study, parameters: Any) -> Study:
    """Unless the scenario or the study's `prepare` has a value of that name for it."""
    argument = asked_by(study.trial).get("system")
    if argument is None or (isinstance(parameters, Mapping) and "system" in parameters):
        return study
    is_sure = study.prepare is None and argument.default is argument.empty
    return _given_a_system(study) if is_sure or "System" in str(argument.annotation) else study


@functools.lru_cache(64)
def _given_a_system(study: Study) -> Study:
    def check(grid: Grid, schedulers: tuple[str, ...]) -> None:
        check_values(grid, _PARAMETERS)
        check_users(grid)
        if study.check is not None:
            study.check(grid, schedulers)

    def prepare(grid: Grid, *others: Any) -> dict[str, Any]:
        ours, systems = {x: grid[x] for x in grid if x in _PARAMETERS}, loaded("_systems")
        values = systems.system_values(ours, for_outage=True)
        values |= systems.linear(ours, "num_users", "mean_snr", "user_gains")
        own = {} if study.prepare is None else study.prepare(grid, *others)
        return {_OURS + name: x for name, x in values.items()} | dict(own)

    def trial(first: Any, **given: Any) -> Any:
        ours = [name for name in given if name.startswith(_OURS)]
        point, systems = {x.removeprefix(_OURS): given.pop(x) for x in ours}, loaded("_systems")
        system = systems.system_at(point, systems.listed_means(point, point["num_users"]))
        asked = given if takes_any(study.trial) else asked_by(study.trial)
        return study.trial(first, system=system, **{x: given[x] for x in given if x in asked})

    signature = inspect.signature(study.trial)
    kept = [
        x for x in signature.parameters.values() if x.name != "system" and x.kind != x.VAR_KEYWORD
    ]
    rest = inspect.Parameter("_of_the_system", inspect.Parameter.VAR_KEYWORD)
    trial.__signature__ = signature.replace(parameters=[*kept, rest])  # type: ignore[attr-defined]
    return dataclasses.replace(
        study,
        trial=trial,
        static=[
            *study.static,
            *(start + x for x in (*STATIC, "num_users") for start in ("", _OURS)),
        ],
        labels={name: x.label for name, x in _PARAMETERS.items()} | dict(study.labels),
        parameters={name: x.kind for name, x in _PARAMETERS.items()} | dict(study.parameters),
        check=check,
        prepare=prepare,
    )
