"""The compiled step: a run of trial blocks over grid points of one shape, on all devices."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from hstc_jax._core.rows import over_draws
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.engine._columns import Block, Column, Kind, columns_of
from hstc_jax.sweep.engine._effort import TURNS
from hstc_jax.sweep.engine._experiment import Experiment, Point
from hstc_jax.sweep.engine._tally import SAMPLE

# Squares of deviations below 1e-19 underflow in float32, so they are also summed this much larger.
MAGNIFIED = 2.0**62


def block_sums(columns: list[Block], count: Array) -> Array:
    """For each column, the mean of its first trials, a centre, and sums of deviations from that.

    The sums are of the deviations, their squares, and those magnified. An estimate adds the cube
    root of their cubes', and a count of undersampled trials. Deviations keep their precision in
    float32. A whole column gets a whole centre, so its sums are exact.
    """
    values, kinds = jnp.stack([x.values for x in columns]), [x.kind for x in columns]
    counted = jnp.arange(values.shape[1], dtype=jnp.uint32)[None] < count

    sample, first = values[:, :SAMPLE], values[:, :1]
    from_first = jnp.where(counted[:, :SAMPLE], sample - first, 0).sum(1)
    mean = first[:, 0] + from_first / jnp.minimum(count, sample.shape[1]).astype(values.dtype)
    centre = jnp.where(np.array([kind.whole for kind in kinds]), jnp.round(mean), mean)
    deviation = jnp.where(counted, values - centre[:, None], 0)
    terms = (deviation, jnp.square(deviation), jnp.square(deviation * MAGNIFIED))
    cubes = flagged = jnp.zeros_like(mean)
    if (estimated := np.flatnonzero([kind.estimated for kind in kinds])).size:
        cubes = cubes.at[estimated].set(_root_of_cubes(deviation[estimated]))
        flags = jnp.stack([x.undersampled for x in columns if x.undersampled is not None])
        flagged = flagged.at[estimated].set((flags & counted).sum(1, values.dtype))
    sums = (over_draws(jnp.add, x) for x in terms)
    return jnp.stack([mean, centre, *sums, cubes, flagged], axis=1)


def _root_of_cubes(deviation: Array) -> Array:
    """The cube of a rare event's probability would underflow."""
    largest = jnp.maximum(jnp.abs(deviation).max(1), jnp.finfo(deviation.dtype).tiny)
    return largest * jnp.cbrt(((deviation / largest[:, None]) ** 3).sum(1))


def in_float64(sums: np.ndarray) -> np.ndarray:
    """The first trials' mean, the centre, sums of three powers and the count, on the last axis."""
    *first, squares, magnified, root, flagged = np.moveaxis(sums.astype(np.float64), -1, 0)
    tiny = (squares < 1e-20) & np.isfinite(magnified)
    squares = np.where(tiny, magnified / MAGNIFIED**2, squares)
    return np.stack([*first, squares, root**3, flagged], -1)


def block_counts(values: Array, count: Array, edges: Sequence[float]) -> Array:
    """How many lie below the first edge, on it, up to each later one, and above the last."""
    limits = jnp.asarray(np.array(edges), values.dtype)
    place = jnp.searchsorted(limits, values, method="scan_unrolled") + (values >= limits[0])
    counted = jnp.arange(len(values), dtype=jnp.uint32) < count
    return jnp.zeros(len(edges) + 2, jnp.int32).at[place].add(counted.astype(jnp.int32))


AXIS = "trials"

MAX_POINTS_PER_CALL = 4096
_MAX_BLOCKS_PER_CALL = 256
_MAX_SUMS_PER_CALL = 2**15
_BINS_FOR_A_SUM = 64


class Layout(NamedTuple):
    """Everything that the compiled code depends on, apart from array shapes.

    So many `points_at_once` work on a block of trials, and a call has room for so many `blocks`.
    `histograms` pairs metrics with their edges. Without `wanted`, every column is computed.
    """

    experiment: Experiment
    block_size: int
    points_at_once: int
    blocks: int
    dtype: str
    baseline: str | None
    histograms: tuple[tuple[str, tuple[float, ...]], ...]
    wanted: tuple[Column, ...] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Found:
    """`sums` is (devices, blocks, points, columns, 7); each of `counts`, (devices, points, bins).

    Block j·devices + d goes to device d. Unused blocks and inactive points hold nothing useful.
    """

    sums: Array
    counts: list[Array]
    columns: tuple[tuple[Column, Kind], ...] = field(metadata={"static": True})


def most_blocks(points: int, schedulers: int, bins: int) -> int:
    """The most blocks that one device works through in a call, which bounds the output."""
    sums = min(points, MAX_POINTS_PER_CALL) * max(schedulers, 1) * (1 + bins // _BINS_FOR_A_SUM)
    return max(1, min(_MAX_BLOCKS_PER_CALL, _MAX_SUMS_PER_CALL // sums))


def _where_wanted(function: Callable[[Any], Any], rows: Any, wanted: Array) -> Any:
    """`lax.map`, with zeros for the other rows. In a `while_loop`, JAX would lower unused code."""
    function = jax.jit(function)  # traced once, for its shape and for the branch

    def one(row: tuple[Any, Array]) -> Any:
        shapes = jax.eval_shape(function, row[0])
        return lax.cond(row[1], function, lambda _: jax.tree.map(jnp.zeros_like, shapes), row[0])

    with jax.named_scope(TURNS):
        return lax.map(one, (rows, wanted))


@functools.partial(jax.jit, static_argnums=(0, 1))
def step(
    layout: Layout,
    mesh: Mesh,
    varying: Point,
    fixed: Point,
    active: Array,
    seed: Array,
    start: Array,
    stop: Array,
) -> Found:
    """The sums of trials `start` to `stop`. `active` has a flag for each batch of points."""
    experiment, block_size, edges = layout.experiment, layout.block_size, dict(layout.histograms)
    stride = mesh.size * block_size
    kinds: dict[Column, Kind] = {}

    def at_point(streams: Streams, draws: Any, count: Array, point: Point) -> Any:
        draws = draws if experiment.draws_once else experiment.draw(streams, point)
        metrics = experiment.measure(streams, draws, point).metrics
        columns = columns_of(metrics, layout.dtype, layout.baseline, edges)
        columns = {column: columns[column] for column in layout.wanted or columns}
        kinds.update({column: block.kind for column, block in columns.items()})
        counts = [
            block_counts(values, count, [edge * (kind.tries or 1) for edge in edges[column.metric]])
            for column, (values, kind, _) in columns.items()
            if column.histogram
        ]
        return block_sums(list(columns.values()), count), counts

    def on_device(varying: Point, fixed: Point, active: Array, *span: Array) -> Any:
        seed, start, stop = span

        def on_block(first: Array) -> Any:
            streams = Streams(seed, first + jnp.arange(block_size, dtype=jnp.uint32))
            draws = experiment.draw(streams, fixed) if experiment.draws_once else None

            def sums(row: Point) -> Any:
                return at_point(streams, draws, stop - first, {**fixed, **row})

            if (at_once := layout.points_at_once) == 1:
                return _where_wanted(sums, varying, active)
            batches = jax.tree.map(lambda x: x.reshape(-1, at_once, *x.shape[1:]), varying)
            found = _where_wanted(jax.vmap(sums, axis_size=at_once), batches, active)
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)

        first = start + lax.axis_index(AXIS).astype(jnp.uint32) * block_size
        index = jnp.arange(layout.blocks, dtype=jnp.uint32)
        blocks = (jnp.maximum(stop, first) - first + (stride - 1)) // stride
        sums, counts = _where_wanted(on_block, first + index * stride, index < blocks)
        return sums[None], [x.sum(0, dtype=jnp.int32)[None] for x in counts]

    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(AXIS),
        check_vma=False,
    )
    sums, counts = sharded(varying, fixed, active, seed, start, stop)
    return Found(sums, counts, tuple(kinds.items()))
