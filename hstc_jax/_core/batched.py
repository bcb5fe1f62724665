"""What a compiled function needs beyond `jit`: to share its batch out over a mesh, and true NaNs.

`core_ndim` says, for each argument, how many of its last axes belong to one batch element: a
number, a pytree of them, or a function that gives such a pytree for the arguments. The results have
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
from jax.sharding import NamedSharding, PartitionSpec

from hstc_jax._core.blocks import is_small
from hstc_jax._core.derivatives import nan_where_nan

# A batch on an explicit mesh: each device works on its own part, and the results stay there.
#
# JAX then wants a sharding for every gather and loop. The ways below spare the mathematics that.


Spread = Callable[[Any, Sequence[Array], Sequence[int], PartitionSpec], Any]


def by_compiler(function: Any, arrays: Sequence[Array], _: Any, batch: PartitionSpec) -> Any:
    """For draws from one key: only the compiler knows an element's place in the whole batch."""
    return jax.sharding.auto_axes(function, out_sharding=batch)(*arrays)


def by_device(function: Any, arrays: Sequence[Array], ranks: Any, batch: PartitionSpec) -> Any:
    """The fastest way: no device waits for another's loops."""
    if not any(batch):  # `vmap` may be hiding the axis that is split
        return by_compiler(function, arrays, ranks, batch)
    return jax.shard_map(
        function,
        in_specs=tuple(jax.typeof(array).sharding.spec for array in arrays),
        out_specs=batch,
        axis_names=set(jax.sharding.get_abstract_mesh().explicit_axes),
        check_vma=False,
    )(*arrays)


def by_vmap(function: Any, arrays: Sequence[Array], ranks: Any, batch: PartitionSpec) -> Any:
    """For code that calls a user's function, whose closure `shard_map` would refuse."""
    shape = jnp.broadcast_shapes(*(x.shape[:rank] for x, rank in zip(arrays, ranks, strict=True)))
    wide = [
        jax.sharding.reshard(jnp.broadcast_to(x, shape + x.shape[rank:]), batch) if rank else x
        for x, rank in zip(arrays, ranks, strict=True)
    ]
    mapped = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
    for _ in shape:
        mapped = jax.vmap(mapped, [0 if rank else None for rank in ranks])
    return mapped(*wide)


def on_explicit_mesh(array: Array) -> bool:
    meshes = jax.sharding.get_abstract_mesh(), jax.typeof(array).sharding.mesh
    return any(mesh.explicit_axes for mesh in meshes)


def is_on_several_devices(leaf: Any) -> bool:
    """Or it would be, under an explicit mesh."""
    is_split = isinstance(leaf, Array) and len(leaf.sharding.device_set) > 1
    return is_split or bool(jax.sharding.get_abstract_mesh().explicit_axes)


def call_as_written(function: Any, argument: Any) -> Any:
    """Inside `by_vmap`, call a user's pytree function with the mesh explicit again."""
    if not jax.sharding.get_abstract_mesh().auto_axes:
        return function(argument)
    call = jax.sharding.explicit_axes(lambda f, x: f(x), in_sharding=PartitionSpec())
    return call(function, argument)


def over_mesh(
    function: Callable[..., Any],
    arrays: Sequence[Array],
    ranks: Sequence[int],
    spread: Spread = by_device,
) -> Any:
    """`function(*arrays)`, whose results have the whole batch on their first axes.

    The first `ranks[i]` axes of array i are its batch. Any later axis that is split is gathered.
    """
    shardings = [jax.typeof(array).sharding for array in arrays]
    mesh = next((x.mesh for x in shardings if x.mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    batch = _batch_spec(shardings, ranks)
    with jax.sharding.use_abstract_mesh(mesh):
        placed = [
            jax.sharding.reshard(x, _own_spec(batch, x.shape[:rank]))
            for x, rank in zip(arrays, ranks, strict=True)
        ]
        return spread(function, placed, ranks, PartitionSpec(*batch))


def _batch_spec(shardings: Sequence[NamedSharding], ranks: Sequence[int]) -> list[Any]:
    """The mesh axes of each batch axis. Where arguments disagree, the earlier one decides."""
    batch: list[Any] = [None] * max(ranks)
    used: set[str] = set()
    for sharding, rank in zip(shardings, ranks, strict=True):
        for axis, entry in enumerate(tuple(sharding.spec)[:rank], start=len(batch) - rank):
            names = {entry} if isinstance(entry, str) else set(entry or ())
            if batch[axis] is None and not names & used:
                batch[axis], used = entry, used | names
    return batch


def _own_spec(batch: list[Any], shape: tuple[int, ...]) -> PartitionSpec:
    pairs = zip(shape, batch[len(batch) - len(shape) :], strict=True)
    return PartitionSpec(*(None if size == 1 else names for size, names in pairs))


_FEW_NUMBERS = 2**12
STATIC = object()
SHARED = 64  # more axes than any array has, so the whole argument serves every batch element


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Unbatched:
    """Arrays that have no batch axes, wherever in an argument they stand."""

    arrays: list[Array]


def is_unbatched(node: Any) -> bool:
    return isinstance(node, Unbatched)


def map_batch(function: Callable[[Array], Array], tree: Any) -> Any:
    return jax.tree.map(lambda x: x if is_unbatched(x) else function(x), tree, is_leaf=is_unbatched)


def _axis_counts(core_ndim: Any, arguments: Any) -> list[int]:
    nodes = jax.tree.leaves(jax.tree.broadcast(core_ndim, arguments), is_unbatched)
    return [n for x in nodes for n in ([SHARED] * len(x.arrays) if is_unbatched(x) else [x])]


def _never_folded(leaves: Sequence[Array], ranks: Sequence[int]) -> list[Array]:
    """Hide from XLA whether a large batch's masks and shared arguments are constants.

    It would work on them over the whole batch as it compiles, a number at a time.
    """
    pairs = list(zip(leaves, ranks, strict=True))
    try:
        batch = jnp.broadcast_shapes(*(x.shape[:rank] for x, rank in pairs))
    except ValueError:  # the function will name the arguments
        return list(leaves)
    if all(is_small(math.prod(batch + x.shape[rank:]), _FEW_NUMBERS) for x, rank in pairs):
        return list(leaves)
    return [
        x if x.shape[:rank] == batch and x.dtype != bool else lax.optimization_barrier(x)
        for x, rank in pairs
    ]


def batched_jit(
    core_ndim: tuple[Any, ...], spread: Spread = by_device
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function of a batch. `spread` is how a mesh shares the batch out."""
    static = [place for place, axes in enumerate(core_ndim) if axes is STATIC]

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def traced(*arguments: Any, **named: Any) -> Any:
            arguments = inspect.signature(function).bind(*arguments, **named).args
            given = tuple(None if i in static else x for i, x in enumerate(arguments))
            leaves, structure = jax.tree.flatten(given)
            axes = tuple(x(*arguments) if callable(x) else x for x in core_ndim)
            counts = _axis_counts(axes, given)

            def ranks_of(leaves: Sequence[Array]) -> list[int]:
                return [max(x.ndim - n, 0) for x, n in zip(leaves, counts, strict=True)]

            def on_leaves(*leaves: Array) -> Any:
                rebuilt = enumerate(
                    jax.tree.unflatten(structure, _never_folded(leaves, ranks_of(leaves)))
                )
                results = function(*(arguments[i] if i in static else x for i, x in rebuilt))
                return nan_where_nan(results, leaves, ranks_of(leaves))

            return over_mesh(on_leaves, leaves, ranks_of(leaves), spread)

        return jax.jit(traced, static_argnums=static)

    return decorate


def sampler(draw: Callable[[Array, Any], Array]) -> Callable[[Array, Any, tuple[int, ...]], Array]:
    """Compile `draw(key, parameters)` for a shape, to which the parameters are broadcast."""
    on_batch = batched_jit(core_ndim=(SHARED, 0), spread=by_compiler)(draw)

    def broadcast_fields(key: Array, parameters: Any, shape: tuple[int, ...]) -> Array:
        return on_batch(key, jax.tree.map(lambda x: jnp.broadcast_to(x, shape), parameters))

    return jax.jit(broadcast_fields, static_argnums=2)
