"""The gradient of an estimated outage with its standard error, from independent replicates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hstc_jax._core.elementary import divide
from hstc_jax._core.estimates import ACCURACY, Estimate
from hstc_jax._core.trials import norm
from hstc_jax._model.estimator import hidden_fields
from hstc_jax.system._estimates import estimate, judge_of

REPLICATES = 16
_STUDENTS_T = 2.131449545559323  # its 97.5% point, for REPLICATES − 1 degrees of freedom


@functools.partial(jax.jit, static_argnums=3)
def gradient(net: Any, listing: Array | None, key: Array, trials: int) -> tuple[Estimate, Array]:
    """Also the outage."""
    hidden = _are_hidden(net)

    def total(net: Any, key: Array) -> tuple[Array, Estimate]:
        paths = jax.tree.map(
            lambda x, hide: lax.stop_gradient(x) if hide else x, net, hidden
        )._paths()
        ways = tuple(judge_of(model)._replace(replicates=REPLICATES) for model in paths)
        found = estimate(paths, listing, key, ways, -(-trials // REPLICATES))
        return found.estimate.sum(), found

    def replicate(key: Array) -> tuple[Any, Estimate]:
        return jax.grad(total, has_aux=True)(net, key)

    def summary(slopes: Array, hide: bool) -> tuple[Array, ...]:
        slopes = slopes * jnp.nan if hide else slopes
        mean = slopes.mean(0)
        stderr = divide(norm(slopes - mean[None]), (REPLICATES * (REPLICATES - 1)) ** 0.5)
        half = jnp.hypot(_STUDENTS_T * stderr, ACCURACY[mean.dtype.name] * mean)
        return mean, stderr, mean - half, mean + half

    slopes, outages = lax.map(replicate, jax.random.split(key, REPLICATES))
    fields = jax.tree.transpose(
        jax.tree.structure(net), None, jax.tree.map(summary, slopes, hidden)
    )
    is_thin = outages.undersampled.sum(0) > REPLICATES // 2
    return Estimate(*fields, is_thin), outages.estimate.mean(0)  # type: ignore[call-arg]


def _are_hidden(net: Any) -> Any:
    """The system, with a flag for each leaf that has no derivative."""
    flags = []
    for path, model in zip(net.paths, net._paths(), strict=True):
        names = [f".{name}" for name in hidden_fields(model)] * (
            judge_of(model).route == "simulation"
        )
        leaves = jax.tree.leaves_with_path(path)
        flags += [jax.tree_util.keystr(keys).startswith(tuple(names)) for keys, _ in leaves]
    return jax.tree.unflatten(jax.tree.structure(net), flags)
