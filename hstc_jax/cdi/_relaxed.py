"""Problem 4: the least outage if any mean SNR up to the strongest could be had."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax._arguments import MEAN_SNR, RATE, Values, batch_shape, real, static_count
from hstc_jax._blocks import block_size, flatten, map_blocks, unflatten
from hstc_jax._conversion import float_dtype
from hstc_jax._derivatives import known_root
from hstc_jax._elementary import divide, exp, expm1, log, power_of_two
from hstc_jax._kernels import STATIC, kernel
from hstc_jax.cdi._cost import Positions, cost, positions

MAX_SCHEDULED = 1000
_MAX_ITERATIONS = 100
_LONGEST_STEP = 3.0
_HALVINGS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RelaxedOptimum:
    """The best mean SNRs in decoding order, and their first-hop outage.

    Where `converged`, no K groups have a lower outage. It is false only where 2^(K·rate)
    overflows, or for a bad traced argument.
    """

    mean_snr: Float[Array, "*batch users"]
    outage: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def relaxed_optimum(max_mean_snr: Values, rate: Values, num_scheduled: int) -> RelaxedOptimum:
    """Solve Problem 4 under its constraint λ_k ≥ λ_min = 1/`max_mean_snr`.

    The problem is convex in log λ. Projected Newton steps find the zero of its autodiff gradient,
    and derivatives in the arguments come from the implicit function theorem. K is 1000 at most.
    """
    dtype = float_dtype(max_mean_snr, rate)
    strongest = real("max_mean_snr", max_mean_snr, dtype, MEAN_SNR)
    rate = real("rate", rate, dtype, RATE)
    batch_shape(max_mean_snr=strongest.shape, rate=rate.shape)
    return _relaxed_optimum(strongest, rate, checked_size(num_scheduled))


def checked_size(num_scheduled: int, name: str = "num_scheduled") -> int:
    size = static_count(name, num_scheduled)
    if size > MAX_SCHEDULED:
        raise ValueError(f"{name} can be {MAX_SCHEDULED} at most, but it is {size}")
    return size


@kernel(0, 0, STATIC)
def _relaxed_optimum(strongest: Array, rate: Array, size: int) -> RelaxedOptimum:
    def one(strongest: Array, rate: Array) -> RelaxedOptimum:
        valid = MEAN_SNR.holds(strongest) & RATE.holds(rate)
        least = divide(1, strongest)
        where = positions(jnp.where(valid, rate, jnp.nan), jnp.int32(size), size)
        fixed, bound, converged = solve(*lax.stop_gradient((least, where)))
        x = known_root(_residual, _over_slope, fixed, bound, least, where)
        x = jnp.where(valid, x, jnp.nan)
        outage = -expm1(-_cost_at(x, least, where))
        outage = jnp.where(valid & jnp.isinf(where.growth[0] * where.sinr), 1, outage)
        return RelaxedOptimum(strongest * exp(-x), outage, converged)

    batch = jnp.broadcast_shapes(strongest.shape, rate.shape)
    rows = flatten(strongest, batch), flatten(rate, batch)
    return unflatten(map_blocks(jax.vmap(one), block_size(4 * size * size), *rows), batch)


def _cost_at(x: Array, least: Array, where: Positions) -> Array:
    return cost(least * exp(x), where)


def _residual(x: Array, bound: Array, least: Array, where: Positions) -> Array:
    return jnp.where(bound, x, jax.grad(_cost_at)(x, least, where))


def _over_slope(residual: Any, x: Array, y: Array) -> Array:
    return _solve_scaled(jax.jacfwd(residual)(x), y)


def _solve_scaled(matrix: Array, vector: Array) -> Array:
    scale = 1 / jnp.abs(jnp.diagonal(matrix))
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.solve(matrix * scale[:, None], vector * scale)


class _Newton(NamedTuple):
    x: Array
    bound: Array
    change: Array
    iteration: Array


def solve(least: Array, where: Positions) -> tuple[Array, Array, Array]:
    """x = log(λ/λ_min) ≥ 0, which of its entries are held at 0, and whether it converged."""
    size, eps = len(where.used), jnp.finfo(least.dtype).eps
    index = jnp.arange(size, dtype=least.dtype)
    held = (index == 0) | ~where.used
    objective = functools.partial(_cost_at, least=least, where=where)
    fractions = power_of_two(-jnp.arange(_HALVINGS, dtype=least.dtype))

    def improve(state: _Newton) -> _Newton:
        x = state.x
        gradient, hessian_times = jax.linearize(jax.grad(objective), x)
        bound = held | ((x <= 0) & (gradient > 0))
        identity = jnp.eye(size, dtype=x.dtype)
        hessian = jnp.where(
            bound[:, None] | bound[None], identity, jax.vmap(hessian_times)(identity)
        )
        step = _solve_scaled(hessian, jnp.where(bound, 0, -gradient))
        change = jnp.abs(step).max()
        step *= jnp.minimum(1, _LONGEST_STEP / change)
        trials = jnp.maximum(x[None] + fractions[:, None] * step[None], 0)
        no_worse = jax.vmap(objective)(trials) <= objective(x) * (1 + 16 * eps)
        chosen = trials[jnp.argmax(no_worse.at[-1].set(True))]
        return _Newton(
            jnp.where(jnp.isfinite(change), chosen, x), bound, change, state.iteration + 1
        )

    def unsettled(state: _Newton) -> Array:
        return (state.change > 2 * jnp.sqrt(eps)) & (state.iteration < _MAX_ITERATIONS)

    # At low rates the optimum is geometric in k; at high rates the noise term caps each λ.
    ramp = divide(-log(least) * index, where.num_used.astype(least.dtype))
    ceiling = -log(least * where.sinr * where.growth)
    x = jnp.where(held, 0, jnp.maximum(jnp.minimum(ramp, ceiling), 0))
    start = _Newton(
        x, held | (x < 0), jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x[0], jnp.int32)
    )
    end = lax.while_loop(unsettled, improve, start)
    converged = (end.change <= 2 * jnp.sqrt(eps)) & jnp.isfinite(objective(end.x))
    return end.x, end.bound, converged
