"""Problem 4: the least outage if any mean SNR up to the strongest could be had."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from hstc_jax._core.batched import STATIC, batched_jit
from hstc_jax._core.blocks import block_size, each_search, flatten, map_blocks, unflatten
from hstc_jax._core.derivatives import known_root
from hstc_jax._core.domains import MEAN_SNR, RATE
from hstc_jax._core.elementary import LN2, divide, exp, expm1, log
from hstc_jax._core.shannon import required_snr
from hstc_jax._solvers.select.cost import Positions, cost, positions, sum_before

_MAX_ITERATIONS = 100
_LONGEST_STEP = 3.0
_HALVINGS = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RelaxedOptimum:
    """The ideal mean SNRs that `relaxed_optimum` found.

    Attributes:
        mean_snr: (..., K) the linear mean SNRs, in decoding order. With a `size`, 0 fills the rest.
        outage: (...) their first-hop outage. Where `converged`, no K groups have a lower one.
        converged: (...) false only where :math:`2^{KR}` overflows, or for a bad traced argument.
    """

    mean_snr: Float[Array, "*batch users"]
    outage: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def _problem(row: tuple[Any, ...], size: int) -> tuple[Array, Positions, Array]:
    strongest, rate, count = row
    count = jnp.int32(size) if count is None else count
    valid = MEAN_SNR.holds(strongest) & RATE.holds(rate) & (count >= 1) & (count <= size)
    return divide(1, strongest), positions(jnp.where(valid, rate, jnp.nan), count, size), valid


@functools.partial(jax.jit, static_argnums=3)
def solve_each(strongest: Array, rate: Array, count: Array | None, size: int) -> tuple[Array, ...]:
    """`_solve` for flat rows. `select` starts here too, so XLA can do it once for both."""
    rows = strongest, rate, count
    return each_search(lambda *row: _solve(*_problem(row, size)[:2]), 16 * size, *rows)


@batched_jit(core_ndim=(0, 0, 0, STATIC))
def relaxed_solution(
    strongest: Array, rate: Array, count: Array | None, size: int
) -> RelaxedOptimum:
    def at_root(row: tuple[Array, Array, Any], root: tuple[Array, ...]) -> RelaxedOptimum:
        (least, where, valid), (fixed, bound, converged) = _problem(row, size), root
        x = known_root(_residual, _over_slope, fixed, bound, least, where)
        x = jnp.where(valid, x, jnp.nan)
        outage = -expm1(-_cost_at(x, least, where))
        outage = jnp.where(valid & jnp.isinf(where.growth[0] * where.sinr), 1, outage)
        means = jnp.where(where.used | ~valid, row[0] * exp(-x), 0)
        return RelaxedOptimum(means, outage, converged)

    batch = jnp.broadcast_shapes(strongest.shape, rate.shape, getattr(count, "shape", ()))
    rows = jax.tree.map(lambda x: flatten(x, batch), (strongest, rate, count))
    roots = solve_each(*rows, size)
    return unflatten(map_blocks(jax.vmap(at_root), block_size(4 * size * size), rows, roots), batch)


def _cost_at(x: Array, least: Array, where: Positions) -> Array:
    return cost(least * exp(x), where)


def _residual(x: Array, bound: Array, least: Array, where: Positions) -> Array:
    return jnp.where(bound, x, jax.grad(_cost_at)(x, least, where))


def _over_slope(residual: Any, x: Array, y: Array) -> Array:
    matrix = jax.jacfwd(residual)(x)
    scale = 1 / jnp.abs(jnp.diagonal(matrix))
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.solve(matrix * scale[:, None], y * scale)


class _Newton(NamedTuple):
    x: Array
    bound: Array
    change: Array
    iteration: Array


def _newton_step(x: Array, least: Array, where: Positions, held: Array) -> tuple[Array, Array]:
    """The projected Newton step δ in O(K), and the entries that it leaves at their bound.

    Let y_k be the mean of the earlier δ, weighted by their parts of B: y' = y + q·(δ − y). Then
    the Hessian's form is Σ a·δ² + b·(δ − y)², so one pass down the positions gives what the later
    ones cost as α·y²/2 + β·y, and one pass up gives δ.
    """
    share = jnp.where(where.used, least * exp(x) * where.growth, 0)
    before = sum_before(share)
    load = jnp.where(where.used, where.ratio * before, 0)

    def parts(first: Array, second: Array) -> tuple[Array, Array]:
        total = jnp.where(where.used, first + second, 1)
        return divide(first, total), divide(second, total)

    def down(later: Array, position: Array) -> tuple[Array, Array]:
        (weight, alpha, beta), (a, p, not_p, q, not_q, at_zero, fixed) = later, position
        gradient, b = a - not_p + q * weight, p * not_p + q * not_q * weight
        bound = (fixed > 0) | ((at_zero > 0) & (gradient > 0))
        own, mixed, carried = a + b + alpha * q * q, alpha * q * not_q - b, b + alpha * not_q**2
        offset = jnp.where(bound, 0, divide(-gradient - beta * q, own))
        gain = jnp.where(bound, 0, divide(-mixed, own))
        alpha = jnp.where(bound, carried, a * divide(carried, own) + b * divide(alpha, own))
        later = jnp.stack([not_p + not_q * weight, alpha, beta * not_q + mixed * offset])
        return later, jnp.stack([offset, gain, q, bound.astype(x.dtype)])

    def up(mean: Array, position: Array) -> tuple[Array, Array]:
        offset, gain, q, _ = position
        step = offset + gain * mean
        return mean + q * (step - mean), step

    flags = (flag.astype(x.dtype) for flag in (x <= 0, held))
    table = jnp.stack([where.sinr * share, *parts(share, load), *parts(share, before), *flags], 1)
    _, rules = lax.scan(down, jnp.zeros_like(table[0, :3]), table, reverse=True)
    return lax.scan(up, jnp.zeros_like(x[0]), rules)[1], rules[:, 3] > 0


def _solve(least: Array, where: Positions) -> tuple[Array, Array, Array]:
    """x = log(λ/λ_min) ≥ 0, which of its entries are held at 0, and whether it converged."""
    size, eps = len(where.used), jnp.finfo(least.dtype).eps
    index = jnp.arange(size, dtype=least.dtype)
    held = (index == 0) | ~where.used
    objective = functools.partial(_cost_at, least=least, where=where)
    fractions = jnp.asarray([*0.5 ** np.arange(_HALVINGS), 0], least.dtype)

    def improve(state: _Newton) -> _Newton:
        x = state.x
        step, bound = _newton_step(x, least, where, held)
        change = jnp.abs(step).max()
        step *= jnp.minimum(1, _LONGEST_STEP / change)
        trials = jnp.maximum(x[None] + fractions[:, None] * step[None], 0)
        costs = jax.vmap(objective)(trials)
        no_worse = (costs <= costs[-1] * (1 + 16 * eps)) | (fractions == fractions[-2])
        chosen = jnp.where(jnp.isfinite(change), trials[jnp.argmax(no_worse)], x)
        return _Newton(chosen, bound, change, state.iteration + 1)

    def unsettled(state: _Newton) -> Array:
        return (state.change > 2 * jnp.sqrt(eps)) & (state.iteration < _MAX_ITERATIONS)

    # At low rates the optimum is geometric in k; at high rates the noise term caps each λ.
    ramp = divide(-log(least) * index, where.num_used.astype(least.dtype))
    ceiling = -log(least * where.sinr * where.growth)
    x = jnp.where(held, 0, jnp.maximum(jnp.minimum(ramp, ceiling), 0))
    change, iteration = jnp.full_like(x[0], jnp.inf), jnp.zeros_like(x[0], jnp.int32)
    end = lax.while_loop(unsettled, improve, _Newton(x, held | (x < 0), change, iteration))
    converged = (end.change <= 2 * jnp.sqrt(eps)) & jnp.isfinite(objective(end.x))
    return end.x, end.bound, converged


@batched_jit(core_ndim=(1, 0))
def theorem3_residuals(mean_snr: Array, rate: Array) -> Array:
    mean_snr, rate = jnp.broadcast_arrays(mean_snr, rate[..., None])
    return jnp.vectorize(_theorem3_residual, signature="(k),()->(k)")(mean_snr, rate[..., 0])


def _theorem3_residual(mean_snr: Array, rate: Array) -> Array:
    lam, g, size = divide(1, mean_snr), required_snr(rate), len(mean_snr)
    _, before = lax.scan(lambda b, own: ((1 + g) * b + own, b), jnp.zeros_like(g), lam)
    k = jnp.arange(size, dtype=lam.dtype)
    gap = k[None] - k[:, None]
    # Row k, column i holds λ_k + D_{k,i}.
    divisor = jnp.where(gap > 0, g * exp(LN2 * rate * jnp.maximum(gap - 1, 0)), 1)
    shifted = divide((g * before + lam)[None], divisor)
    inverse_z = jnp.where(gap >= 0, divide(1, shifted), 0).sum(1)
    inverse_z += g * exp(LN2 * rate * (size - 1 - k))
    if size > 1:
        inverse_z = inverse_z.at[-1].set(0.5 * (g + jnp.sqrt(g * g + divide(4, before[-1]))))
    valid = MEAN_SNR.holds(mean_snr).all() & RATE.holds(rate)
    return jnp.where(valid, 1 - lam * inverse_z, jnp.nan)
