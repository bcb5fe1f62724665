"""The system that a scenario file describes, for commands that take their users from a table."""

from pathlib import Path
from typing import Any

import numpy as np

from hstc_jax._core.text import errors_in, printable, unknown
from hstc_jax.sweep import _toml
from hstc_jax.sweep._errors import LOG
from hstc_jax.sweep._grid import parse, parse_list
from hstc_jax.sweep._scenario import Scenario
from hstc_jax.sweep.studies import NETWORK, STUDIES, system_of_groups


def read_system(
    path: Path, mean_snr: np.ndarray, rate: float, weights: Any, *, needs_link: bool = False
) -> Any:
    """For these groups. With `needs_link`, a link whose power is not given has one of 1."""
    with errors_in(path):
        keys = _toml.read_with_includes(path)
        grid, unused = _grid(keys)
        system = system_of_groups(grid, mean_snr, rate, weights, needs_link)
    if unused:
        LOG.warning(printable(f"Of {path}, only the system is used, and not {', '.join(unused)}."))
    return system


def _grid(keys: dict[str, Any]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The values that describe the system, and the names of the other parameters."""
    if not isinstance(parameters := keys.pop("parameters", None), dict):
        raise ValueError("the scenario needs a [parameters] table")
    kinds = {name: x for study in STUDIES.values() for name, x in study.parameters.items()}
    settings = Scenario.model_fields.keys() - kinds.keys()
    grid, unused = {}, []
    for name, value in [*((x, keys[x]) for x in keys if x not in settings), *parameters.items()]:
        if name not in kinds:
            raise unknown("parameter", name, kinds)
        if name in grid:
            raise ValueError(f"{name} is set twice")
        if name not in NETWORK:
            unused.append(name)
        elif kinds[name] is list:
            grid[name] = np.array([parse_list(name, value)])
        else:
            grid[name] = np.atleast_1d(parse(name, value, kinds[name], False))
            if len(grid[name]) > 1:
                raise ValueError(f"{name} is an axis, but one system needs one value of it")
    return grid, unused
