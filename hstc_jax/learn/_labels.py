"""Random problems with their optimal answers, to imitate or to score against."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax import cdi, channel, csi
from hstc_jax._core.arguments import Values, float_dtype, sample_shape, static_count
from hstc_jax._core.domains import MEAN_SNR, SNR
from hstc_jax.learn._environment import for_each_user, one_number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Labels:
    """Random problems with their optimal answers, to imitate or to score against.

    Attributes:
        inputs: (..., N) the linear SNRs, or mean SNRs, that were drawn.
        order: (..., places) the best users or groups in decoding order, then −1.
        mask: (..., N) the same as booleans.
        value: (...) their sum rate in bit/s/Hz, or their outage.
        proven: (...) whether the search proved them the best.
    """

    inputs: Float[Array, "*batch items"]
    order: Int[Array, "*batch places"]
    mask: Bool[Array, "*batch items"]
    value: Float[Array, "*batch"]
    proven: Bool[Array, "*batch"]


def sum_rate_labels(
    key: Array,
    shape: int | Sequence[int],
    num_users: int,
    rate: Values,
    mean_snr: Values,
    **options: Any,
) -> Labels:
    """Draw Rayleigh SNRs, and label each draw with its best schedule by `csi.optimal`.

    Args:
        key: a JAX random key.
        shape: the axes of independent problems.
        num_users: the number N of users, a plain int.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        mean_snr: the users' linear mean SNR, as one number or (N,).
        **options: more keywords for `csi.optimal`.

    Returns:
        `Labels` whose `value` is the sum rate.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> labels = learn.sum_rate_labels(jax.random.key(0), 100, 5, rate=1.0, mean_snr=20.0)
        >>> print(labels.inputs.shape, labels.proven.all())
        (100, 5) True
    """
    users, dtype = static_count("num_users", num_users), float_dtype(mean_snr, rate)
    snr = channel.sample_snr(key, for_each_user("mean_snr", mean_snr, users, dtype, SNR), shape)
    best = csi.optimal(snr, rate, **options)
    return Labels(snr, best.order, best.mask, best.sum_rate, best.proven)


def outage_labels(
    key: Array,
    shape: int | Sequence[int],
    num_groups: int,
    rate: Values,
    num_scheduled: int,
    max_mean_snr: Values,
    **options: Any,
) -> Labels:
    """Draw groups' mean SNRs, and label each draw with its best selection by `cdi.optimal`.

    Args:
        key: a JAX random key.
        shape: the axes of independent problems.
        num_groups: the number M of groups, a plain int.
        rate: (...) the target rate of each scheduled user, in bit/s/Hz.
        num_scheduled: the number K of groups to choose, a plain int.
        max_mean_snr: the linear mean SNRs are uniform from 0 up to this.
        **options: more keywords for `cdi.optimal`.

    Returns:
        `Labels` whose `value` is the first-hop outage.

    Example:
        >>> import jax
        >>> from hstc_jax import learn
        >>> learn.outage_labels(jax.random.key(0), 100, 5, 0.1, 3, max_mean_snr=200.0).order.shape
        (100, 3)
    """
    groups, dtype = static_count("num_groups", num_groups), float_dtype(max_mean_snr, rate)
    fractions = 1 - jax.random.uniform(key, (*sample_shape(shape), groups), dtype)
    mean_snr = channel.mean_snr(
        0.5 * fractions, one_number("max_mean_snr", max_mean_snr, dtype, MEAN_SNR)
    )
    best = cdi.optimal(mean_snr, rate, num_scheduled, **options)
    mask = jax.nn.one_hot(best.order, groups, dtype=jnp.int32).sum(-2) > 0
    return Labels(mean_snr, best.order, mask, best.outage, best.proven)
