"""Find the trial that gave a sum that is not finite, and say why."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hstc_jax.sweep._errors import SweepError
from hstc_jax.sweep._streams import Streams
from hstc_jax.sweep.engine._columns import Column, columns_of
from hstc_jax.sweep.engine._experiment import Point
from hstc_jax.sweep.engine._plan import Plan
from hstc_jax.sweep.engine._sizing import Part


def not_finite(plan: Plan, part: Part, place: int, column: Column, trials: range) -> SweepError:
    (layout, points, _), seed = part, plan.scenario.seed
    experiment, point = layout.experiment, jax.device_put(points.at(place))

    @jax.jit
    def values_of(streams: Streams, point: Point) -> Array:
        metrics = experiment.run(streams, point).metrics
        columns = columns_of(metrics, layout.dtype, layout.baseline, ())
        return columns[column._replace(histogram=False)].values

    streams = Streams(jnp.uint32(seed), jnp.asarray(trials, jnp.uint32))
    values = np.asarray(values_of(streams, point))
    cause = f"its sums are past the range of {layout.dtype}; rescale it"
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        cause = f"trial {trials[index]} gives {values[index]}, and sweep.replay shows its draws"
        try:
            experiment.run(experiment.one_trial(seed, trials[index]), point)
        except ValueError as error:
            cause = f"in trial {trials[index]}, {error}"
    who = f"scheduler {column.scheduler!r}" if column.scheduler else "the trial"
    where = plan.describe(points.rows[place])
    return SweepError(f"{who} gave no finite {column.metric} at {where}: {cause}")
