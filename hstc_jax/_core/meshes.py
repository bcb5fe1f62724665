"""A batch on an explicit mesh: each device works on its own part, and the results stay there.

JAX then wants a sharding for every gather and loop. The ways below spare the mathematics that.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

Way = Callable[[Any, Sequence[Array], Sequence[int], PartitionSpec], Any]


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
    way: Way = by_device,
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
        return way(function, placed, ranks, PartitionSpec(*batch))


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
