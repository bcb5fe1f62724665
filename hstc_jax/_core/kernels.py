"""What a compiled function needs beyond `jit`: to share its batch out over a mesh, and true NaNs.

A kernel is told, for each argument, how many of its last axes belong to one batch element: a
number, a pytree of them, or a function that gives such a pytree for the arguments. Its results have
the whole batch on their first axes.
"""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.blocks import is_small
from hstc_jax._core.derivatives import nan_where_nan
from hstc_jax._core.meshes import Way, by_compiler, by_device, over_mesh

_FEW_NUMBERS = 2**12
STATIC = object()
SHARED = 64  # more axes than any array has, so the whole argument serves every batch element


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whole:
    """Arrays that have no batch axes, wherever in an argument they stand."""

    arrays: list[Array]


def is_whole(node: Any) -> bool:
    return isinstance(node, Whole)


def map_batch(function: Callable[[Array], Array], tree: Any) -> Any:
    return jax.tree.map(lambda x: x if is_whole(x) else function(x), tree, is_leaf=is_whole)


def _axis_counts(own_axes: Any, arguments: Any) -> list[int]:
    nodes = jax.tree.leaves(jax.tree.broadcast(own_axes, arguments), is_whole)
    return [n for x in nodes for n in ([SHARED] * len(x.arrays) if is_whole(x) else [x])]


def _never_folded(leaves: Sequence[Array], ranks: Sequence[int]) -> list[Array]:
    """Hide from XLA whether a large batch's masks and shared arguments are constants.

    It would work on them over the whole batch as it compiles, a number at a time.
    """
    pairs = list(zip(leaves, ranks, strict=True))
    try:
        batch = jnp.broadcast_shapes(*(x.shape[:rank] for x, rank in pairs))
    except ValueError:  # the kernel will name the arguments
        return list(leaves)
    if all(is_small(math.prod(batch + x.shape[rank:]), _FEW_NUMBERS) for x, rank in pairs):
        return list(leaves)
    return [
        x if x.shape[:rank] == batch and x.dtype != bool else lax.optimization_barrier(x)
        for x, rank in pairs
    ]


def kernel(*own_axes: Any, way: Way = by_device) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function of a batch. `way` is how a mesh shares the batch out."""
    static = [place for place, axes in enumerate(own_axes) if axes is STATIC]

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def traced(*arguments: Any, **named: Any) -> Any:
            arguments = inspect.signature(function).bind(*arguments, **named).args
            given = tuple(None if i in static else x for i, x in enumerate(arguments))
            leaves, structure = jax.tree.flatten(given)
            axes = tuple(x(*arguments) if callable(x) else x for x in own_axes)
            counts = _axis_counts(axes, given)

            def ranks_of(leaves: Sequence[Array]) -> list[int]:
                return [max(x.ndim - n, 0) for x, n in zip(leaves, counts, strict=True)]

            def on_leaves(*leaves: Array) -> Any:
                rebuilt = enumerate(
                    jax.tree.unflatten(structure, _never_folded(leaves, ranks_of(leaves)))
                )
                results = function(*(arguments[i] if i in static else x for i, x in rebuilt))
                return nan_where_nan(results, leaves, ranks_of(leaves))

            return over_mesh(on_leaves, leaves, ranks_of(leaves), way)

        return jax.jit(traced, static_argnums=static)

    return decorate


def sampler(draw: Callable[[Array, Any], Array]) -> Callable[[Array, Any, tuple[int, ...]], Array]:
    """Compile `draw(key, parameters)` for a shape, to which the parameters are broadcast."""
    on_batch = kernel(SHARED, 0, way=by_compiler)(draw)

    def widened(key: Array, parameters: Any, shape: tuple[int, ...]) -> Array:
        return on_batch(key, jax.tree.map(lambda x: jnp.broadcast_to(x, shape), parameters))

    return jax.jit(widened, static_argnums=2)
