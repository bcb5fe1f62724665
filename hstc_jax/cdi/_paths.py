"""Several relays and satellites on independent links, where any one path can carry the slot."""

from __future__ import annotations

from jax import Array
from jaxtyping import Float

from hstc_jax._core.arguments import Values, batch_shape, float_dtype, numeric, real
from hstc_jax._core.domains import MEAN_SNR, RATE
from hstc_jax._solvers.arguments import checked_count, checked_links
from hstc_jax._solvers.outage.relays import OUTAGE, no_path
from hstc_jax._solvers.select.groups import Selection
from hstc_jax._solvers.select.relays import selection_for_relays


def best_path_outage(
    first_hop: Values, second_hop: Values, *, visible: Values | None = None
) -> Float[Array, "*batch"]:
    r"""Compute the probability that no relay both decodes the users and reaches a satellite.

    All links fade independently. For first-hop outages p and second-hop outages q, of any model, it
    is

    .. math::
        \prod_r \left[1 - (1 - p_r) \left(1 - \prod_s q_{r s}\right)\right].

    Args:
        first_hop: (..., relays) each relay's first-hop outage.
        second_hop: (..., relays, satellites) each satellite link's outage.
        visible: (..., relays, satellites) false for a link that is not there. It always fails,
            whatever `second_hop` holds for it.

    Returns:
        (...) the probability.

    Example:
        >>> from hstc_jax import cdi
        >>> print(f"{cdi.best_path_outage([0.1, 0.1], [[0.0], [0.5]]):.3f}")
        0.055
    """
    dtype = float_dtype(first_hop, second_hop)
    first = real("first_hop", first_hop, dtype, OUTAGE)
    if first.ndim == 0:
        raise ValueError("first_hop needs the relays on its last axis")
    links = checked_links("second_hop", second_hop, OUTAGE, visible, first, 0, dtype)
    return no_path(first, *links)


def select_for_paths(
    mean_snr: Values,
    rate: Values,
    num_scheduled: int,
    second_hop: Values,
    *,
    visible: Values | None = None,
) -> Selection:
    """Choose K of the M groups for the least `best_path_outage`, in the paper's model.

    The same groups transmit to all relays, and each relay decodes them by its own falling mean
    SNRs. The search starts from each relay's own `select`, and exchanges one group at a time.

    Args:
        mean_snr: (..., relays, M) each group's linear mean SNR at each relay.
        rate: (...) each user's target rate, in bit/s/Hz.
        num_scheduled: the number K of groups to choose, a plain int.
        second_hop: (..., relays, satellites) each satellite link's outage with K users.
        visible: (..., relays, satellites) false for a link that is not there.

    Returns:
        A `Selection` whose `order` is (..., relays, K).

    Example:
        >>> from hstc_jax import cdi
        >>> means = [[200.0, 10.0, 50.0], [20.0, 10.0, 300.0]]
        >>> cdi.select_for_paths(means, 0.5, 2, second_hop=[[0.01], [0.01]]).order.tolist()
        [[0, 2], [2, 0]]
    """
    dtype = float_dtype(mean_snr, rate, second_hop)
    if numeric("mean_snr", mean_snr).ndim < 2:
        raise ValueError("mean_snr needs the relays and then the groups on its last axes")
    rate = real("rate", rate, dtype, RATE)
    means = real("mean_snr", mean_snr, dtype, MEAN_SNR)
    batch_shape(mean_snr=means.shape[:-2], rate=rate.shape)
    size = checked_count(num_scheduled, None, means.shape[-1])[1]
    links = checked_links("second_hop", second_hop, OUTAGE, visible, means, 1, dtype)
    batch_shape(rate=rate.shape, second_hop=links[0].shape[:-2], visible=links[1].shape[:-2])
    return selection_for_relays(means, rate, *links, size)
