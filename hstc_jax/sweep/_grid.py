"""A scenario's parameters as a grid of points, flattened in C order."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hstc_jax._core.text import unknown
from hstc_jax.sweep._values import MAX_GRID_POINTS


@dataclass(frozen=True)
class Grid:
    """Each group in `together` is one axis, which takes the name of its first member."""

    parameters: Mapping[str, Any]
    together: Sequence[Sequence[str]] = ()

    @property
    def axis_of(self) -> dict[str, str]:
        """For each parameter that is swept, the axis along which it moves."""
        first = {name: group[0] for group in self.together for name in group}
        swept = (name for name, x in self.parameters.items() if isinstance(x, list | tuple))
        return {name: first.get(name, name) for name in swept}

    @property
    def sizes(self) -> dict[str, int]:
        return {axis: len(self.parameters[axis]) for axis in self.axis_of.values()}

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def arrays(self) -> dict[str, np.ndarray]:
        """A swept parameter at every point, and a fixed one as a single entry."""
        sizes, axis_of = self.sizes, self.axis_of
        places = np.indices(tuple(sizes.values())).reshape(len(sizes), self.size)
        place_on = dict(zip(sizes, places, strict=True))
        return {
            name: np.array(value)[place_on[axis_of[name]]] if name in axis_of else np.array([value])
            for name, value in self.parameters.items()
        }

    def points(self) -> list[dict[str, Any]]:
        columns = {
            name: np.broadcast_to(x, self.size).tolist() for name, x in self.arrays().items()
        }
        return [{name: x[row] for name, x in columns.items()} for row in range(self.size)]

    def check(self) -> None:
        joined = [name for group in self.together for name in group]
        for name in joined:
            if name not in self.parameters:
                raise unknown("parameter in together", name, self.parameters)
            if name not in self.axis_of:
                raise ValueError(f"together joins axes, but {name} has a single value")
            if joined.count(name) > 1:
                raise ValueError(f"together lists {name} twice")
        for name, axis in self.axis_of.items():
            values, leading = self.parameters[name], self.parameters[axis]
            if len(values) != len(leading):
                raise ValueError(
                    f"{axis} and {name} move together, but have {len(leading)} and "
                    f"{len(values)} values"
                )
            if name == axis and len(set(values)) < len(values):
                advice = "; put an axis without repeats first in together" * (name in joined)
                raise ValueError(f"{name} lists a value twice{advice}")
        if self.size > MAX_GRID_POINTS:
            raise ValueError(f"the grid has {self.size:,} points; the limit is {MAX_GRID_POINTS:,}")
