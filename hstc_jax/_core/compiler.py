"""Ways round XLA's habits, most of them on a CPU. None of them changes a result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from hstc_jax._core.platform import on_cpu

# Not a power of two: rows 4096 bytes apart would all fall in the same cache sets.
CPU_BLOCK = 31 * 32

# Only a whole program takes options. XLA's default leaves half of each AVX-512 register idle.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

# The request for one kernel is not a documented part of XLA, so it goes to tested releases only.
_UNTRIED_JAX = (0, 13)
# Such a kernel cannot call the libraries that do these, or reduce this many numbers.
_NEED_THE_RUNTIME = ("sort", "scatter", "cond", "dot", "lu", "custom_linear", "xla_metadata")
_LONG_REDUCTION = 4096


def tiled(values: Array) -> Array:
    """A CPU block's values as a square. XLA takes three kernels to reduce an axis over 32 long."""
    return values.reshape(-1, 32) if values.shape == (CPU_BLOCK,) else values


def rows_of(array: Array) -> list[Array]:
    """`list(array)` with no reshape of a row. XLA moves those into a pass, and so splits it up."""
    flat, width = array.reshape(-1), array.shape[1]
    return [lax.slice(flat, [row * width], [(row + 1) * width]) for row in range(len(array))]


def has_own_kernels() -> bool:
    """Whether `_as_one_kernel` can be asked for. A mesh's compiler must see into every call."""
    in_mesh = jax.sharding.get_abstract_mesh().auto_axes
    return on_cpu() and not in_mesh and jax.__version_info__ < _UNTRIED_JAX


def cut(values: Any) -> Any:
    """End an accelerator's kernels here.

    XLA takes for ever to compile a fusion of over 2,000 operations, unless `has_own_kernels`.
    """
    return values if on_cpu() else lax.optimization_barrier(values)


def each_apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with each result from a kernel of its own that nothing else joins.

    XLA fuses a long pass well if it has one result and one shape. Otherwise it repeats parts of
    the pass many times. A CPU fuses across a barrier, but not across a call or a branch.
    """
    if not on_cpu():
        return cut(function(*cut(arguments)))
    function = jax.jit(function)  # traced once for all its results
    shapes, structure = jax.tree.flatten(jax.eval_shape(function, *arguments))

    def result(place: int, shape: jax.ShapeDtypeStruct) -> Array:
        def alone(*arguments: Any) -> Array:
            return jax.tree.leaves(function(*arguments))[place]

        def never(*arguments: Any) -> Array:
            # Inside shard_map, a result varies by device as the arguments do.
            like = sum(jnp.zeros_like(x, jnp.int32, ()) for x in jax.tree.leaves(arguments))
            return jnp.zeros_like(like, shape.dtype, shape.shape)

        if has_own_kernels():
            return _as_one_kernel(alone, *arguments)
        return lax.cond(lax.optimization_barrier(True), alone, never, *arguments)

    return jax.tree.unflatten(structure, [result(*pair) for pair in enumerate(shapes)])


def stored(array: Array) -> Array:
    """`array`, computed once. XLA would repeat the random draws behind it for each reader."""
    return each_apart(lambda flat: flat, array.reshape(-1)).reshape(array.shape)


def reduce_together(terms: Sequence[tuple[Any, Array]]) -> list[Array]:
    """Each array of integers reduced along its first axis by its `jnp.add` or `jnp.minimum`.

    XLA rewrites a lone reduction of over 32 numbers into a slower form, but leaves these alone.
    """
    operations, rows = zip(*terms, strict=True)
    if rows[0].ndim > 1:  # a tile of draws, which are the vectors
        return [functools.reduce(op, x) for op, x in terms]
    starts = [x.dtype.type(0 if op is jnp.add else jnp.iinfo(x.dtype).max) for op, x in terms]

    def combine(first: list[Array], second: list[Array]) -> list[Array]:
        return [op(a, b) for op, a, b in zip(operations, first, second, strict=True)]

    return lax.reduce(list(rows), starts, combine, [0])


def each_row(function: Callable[..., Any], *rows: Any) -> Any:
    """`vmap` for a function with loops. On a CPU the rows take turns, so none waits for another."""
    return lax.map(lambda row: function(*row), rows) if on_cpu() else jax.vmap(function)(*rows)


def each_search(
    search: Callable[..., Any],
    *rows: Any,
    tile: int = 1,
    together: Callable[..., Any] | None = None,
) -> Any:
    """`search` on each row, where it is many steps on a few numbers. Do not `vmap` this.

    A CPU takes the rows in turn, or a `tile` of them if `search` can have those on the last axis
    of every array. An accelerator, and a mesh that may be splitting the rows, take them `together`.
    """
    if not on_cpu() or jax.sharding.get_abstract_mesh().auto_axes:
        return (together or jax.vmap(search))(*rows)
    in_turn = functools.partial(_in_tiles, search, tile)
    return _as_one_kernel(in_turn, *rows) if has_own_kernels() else in_turn(*rows)


def _as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Ask for what XLA does only for its tiniest loops, and in a third of the time to compile.

    It otherwise compiles each operation apart, and dispatches each at every turn.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def run(inputs: tuple[list[Any], ...]) -> tuple[list[Array], Any]:
        inputs = lax.optimization_barrier(inputs)
        return core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, inputs[0]))(*inputs[1]), inputs

    if _suits_one_kernel(program.jaxpr):
        run = xla_metadata_call(run, xla_cpu_small_call="true", inlineable="false")
    # XLA aborts if such a kernel never reads an input, as when it has folded in a constant one.
    # So all are returned, and barriers keep it from looking at them on either side.
    inputs = lax.optimization_barrier((program.consts, jax.tree.leaves(arguments)))
    results, _ = lax.optimization_barrier(run(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_tiles(search: Callable[..., Any], tile: int, *rows: Any) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    if tile == 1 or count < tile:
        return each_row(search, *rows)

    def split(x: Array) -> Array:
        whole = jnp.concatenate([x, x[: -count % tile]])
        return jnp.moveaxis(whole.reshape(-1, tile, *x.shape[1:]), 1, -1)

    def joined(x: Array) -> Array:
        return jnp.moveaxis(x, -1, 1).reshape(-1, *x.shape[1:-1])[:count]

    return jax.tree.map(joined, each_row(search, *jax.tree.map(split, rows)))


def _suits_one_kernel(program: Any) -> bool:
    for equation in program.eqns:
        name = equation.primitive.name
        size = max((getattr(x.aval, "size", 0) for x in equation.invars), default=0)
        if name.startswith(_NEED_THE_RUNTIME):
            return False
        if name.startswith(("reduce_", "cum")) and size >= _LONG_REDUCTION:
            return False
    return all(map(_suits_one_kernel, core.subjaxprs(program)))
