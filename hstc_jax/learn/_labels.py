"""Random problems with their optimal answers, to imitate or to score against."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from hstc_jax import cdi, channel, csi
from hstc_jax._core.arguments import Values, sample_shape, static_count
from hstc_jax._core.conversion import float_dtype
from hstc_jax._core.domains import MEAN_SNR, SNR
from hstc_jax.learn._environment import for_each_user, one_number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Labels:
    """The `inputs` drawn, the optimum's `order` and `mask`, its `value`, and whether `proven`."""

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
    """Rayleigh SNRs and their best sum rates, by `csi.optimal`, which takes the `options`."""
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
    """Mean SNRs uniform up to `max_mean_snr` and their least outages, by `cdi.optimal`."""
    groups, dtype = static_count("num_groups", num_groups), float_dtype(max_mean_snr, rate)
    fractions = 1 - jax.random.uniform(key, (*sample_shape(shape), groups), dtype)
    mean_snr = channel.mean_snr(
        0.5 * fractions, one_number("max_mean_snr", max_mean_snr, dtype, MEAN_SNR)
    )
    best = cdi.optimal(mean_snr, rate, num_scheduled, **options)
    mask = jax.nn.one_hot(best.order, groups, dtype=jnp.int32).sum(-2) > 0
    return Labels(mean_snr, best.order, mask, best.outage, best.proven)
