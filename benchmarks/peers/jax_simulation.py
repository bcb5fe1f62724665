"""Outage in plain JAX, with all the trials at once, no checks, and no count for a user or a hop."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

_B0, _M, _OMEGA = 0.126, 10.1, 0.835
_STATIC = ("users", "trials", "k_factor", "residual", "amplifies", "strongest_first", "antennas")


@functools.partial(jax.jit, static_argnames=_STATIC)
def outage(
    key: Any,
    means: Any,
    rate: float,
    power: float,
    *,
    users: int,
    trials: int,
    k_factor: float = 0.0,
    residual: float = 0.0,
    amplifies: bool = False,
    strongest_first: bool = False,
    antennas: int = 1,
) -> Any:
    """The link is in average shadowing, whose gamma variable is Wilson and Hilferty's cube."""
    z = jax.random.normal(key, (trials, 3 * users * antennas + 3))
    shadow = (1 - 1 / (9 * _M) + z[:, -1] / (9 * _M) ** 0.5) ** 3
    link = power * ((jnp.sqrt(_OMEGA * shadow) + z[:, -2] * _B0**0.5) ** 2 + _B0 * z[:, -3] ** 2)
    real, imag, turn = jnp.moveaxis(z[:, :-3].reshape(trials, 3, users, antennas), 1, 0)
    h = ((2 * k_factor) ** 0.5 + real + 1j * imag) * jnp.sqrt(means / (2 * k_factor + 2))[:, None]
    if antennas > 1:
        h *= jnp.exp(2j * jnp.pi * jax.scipy.special.ndtr(turn))
    if strongest_first:
        h = jnp.take_along_axis(h, jnp.argsort(-(abs(h) ** 2).sum(-1))[..., None], 1)
    ones = jnp.ones((users, users))
    shares = jnp.triu(ones, 1) + residual * jnp.tril(ones, -1)
    added = (1 / link if amplifies else 0 * link)[:, None]
    if antennas == 1:
        snr = abs(h[..., 0]) ** 2
        sinr = snr / (1 + snr @ shares.T + added * (1 + snr.sum(1, keepdims=True)))
    else:
        noise = (1 + added[..., None, None]) * jnp.eye(antennas)
        heard = noise + jnp.einsum("tkj,tja,tjb->tkab", shares + added[..., None], h, h.conj())
        sinr = (h.conj() * jnp.linalg.solve(heard, h[..., None])[..., 0]).sum(-1).real
    fails = (sinr < 2**rate - 1).any(1)
    return (fails if amplifies else fails | (link < 2 ** (users * rate) - 1)).mean()
