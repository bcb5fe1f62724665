"""The values that each quantity may take. It loads no JAX, so a bad file is refused at once."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Domain:
    """An interval of acceptable values, and the words for it in an error.

    `absent` stands in for the masked entries of a masked array, which are otherwise refused.
    """

    wanted: str
    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    absent: float | None = None

    def holds(self, value: Any) -> Any:
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return above & below


def between(low: float, high: float, unit: str = "") -> Domain:
    return Domain(f"from {low:,} to {high:,} {unit}".strip(), low, high, True, True)


def check_number(name: str, given: Any, domain: Domain) -> float:
    """One plain number, for code that is no array function."""
    try:
        number = float(given)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, but it is {given!r}") from None
    if not domain.holds(number):
        raise ValueError(f"{name} must be {domain.wanted}, but it is {number:.15g}")
    return number


DECIBELS = Domain("between -300 and 300 dB", -300, 300, includes_low=True, includes_high=True)
NUMBER = Domain("a number", includes_low=True, includes_high=True)
POSITIVE = Domain("positive and finite", 0)
NON_NEGATIVE = Domain("finite and not negative", 0, includes_low=True)
PROBABILITY = Domain("between 0 and 1, both excluded", 0, 1)
RATE = Domain("positive and finite, in bit/s/Hz", 0)
# Outage is 0 at a rate of 0, and its slope there is worth having.
OUTAGE_RATE = Domain("finite and not negative, in bit/s/Hz", 0, includes_low=True)
_LINEAR = "(linear: channel.from_db converts dB)"
SNR = Domain(f"finite and not negative {_LINEAR}", 0, includes_low=True, absent=0)
MEAN_SNR = Domain(f"positive and finite {_LINEAR}", 0)
MEAN_INR = RICIAN_K = Domain(SNR.wanted, 0, includes_low=True)
LINK_SNR = Domain(f"0 or more, or inf {_LINEAR}", 0, includes_low=True, includes_high=True)
RELAY_POWER = Domain(f"positive {_LINEAR}", 0, includes_high=True)
DOMAINS = {"b0": POSITIVE, "m": POSITIVE, "omega": NON_NEGATIVE}
NAKAGAMI_M = Domain("0.5 or more, and finite", 0.5, includes_low=True)
_FRACTION = between(0, 1)
RECEIVER = {"residual": _FRACTION, "distortion": NON_NEGATIVE, "estimation_error": _FRACTION}
DECODINGS = ("in_order", "strongest_first", "best_order", "orthogonal", "joint")
TIME_SHARE = Domain("above 0, and 1 at most", 0, 1, includes_high=True)
DETECTORS = ("mmse", "zero_forcing")
ANTENNA_CORRELATION = Domain("from 0 to under 1", 0, 1, includes_low=True)
CORRELATION = between(-1, 1)  # of a fading coefficient with its later self
MARGIN = between(-100, 100, "dB")
ELEVATION = Domain("from 20 to 80 degrees, the range of the fit", 20, 80, True, True)
SHADOWINGS = ("heavy", "average", "light")
_LOSS = between(0, 300, "dB")
BUDGET = {
    # The upper ends catch a value that is in Hz.
    "frequency_ghz": Domain("positive and under 1,000,000, in GHz", 0, 1e6),
    "eirp_dbw": DECIBELS,
    "g_over_t_db": DECIBELS,
    "bandwidth_mhz": Domain("positive and under 100,000, in MHz", 0, 1e5),
    "losses_db": _LOSS,
}
PHYSICAL = BUDGET | {
    **dict.fromkeys(("altitude_km", "range_km", "antenna_temperature_k"), POSITIVE),
    **dict.fromkeys(("distance_m", "reference_m", "radius_m", "inner_radius_m"), POSITIVE),
    **dict.fromkeys(("speed_m_s", "delay_ms"), NON_NEGATIVE),
    "elevation": between(0, 90, "degrees"),
    "path_loss_exponent": between(1, 10),
    "noise_figure_db": _LOSS,
    "shadowing_db": _LOSS,
}
MAX_SCHEDULED = 1000
MAX_EXACT_M = 32
MAX_ANTENNAS = 256
MAX_BLOCKS = 64
MAX_ENUMERATED = 27  # users with several antennas: a set of them and one index share a word
MAX_ENUMERATED_IN_FULL = 16
MAX_SETS = math.comb(MAX_ENUMERATED_IN_FULL, MAX_ENUMERATED_IN_FULL // 2)
MAX_WEIGHTED = 2000  # the tables of a draw with unequal targets grow as N²
MAX_SEARCHED = 256  # users in a general search for a schedule, whose work grows as N·K²
MAX_JOINT = 12  # users decoded jointly with antennas or blocks, where every subset is tested
MAX_SUBSETS = 10_000_000
MAX_PATHS = 64  # relays, and satellites. Changing it changes a sweep's random streams.


def has_closed_form(m: Any, perfect_receiver: Any) -> Any:
    """Whether the outage of users with this Nakagami m has one."""
    return (m == 1) | ((m % 1 == 0) & (m <= MAX_EXACT_M) & perfect_receiver)


def joint_work(users: int, antennas: int, blocks: int) -> int:
    """How many sums joint decoding takes. Too many are refused."""
    if antennas == blocks == 1:
        return users * users
    if users > MAX_JOINT:
        raise ValueError(
            f"with several antennas or blocks, joint decoding tests every subset of the users, so "
            f"it takes {MAX_JOINT} at most, not {users}; list fewer, or use best_order"
        )
    return 2**users


def refuse_many_sets(users: int, max_subsets: int = MAX_SUBSETS) -> None:
    if 2**users > max_subsets:
        raise ValueError(
            f"with rate_weights, exhaustive would try 2^{users} subsets for one draw, past "
            f"max_subsets = {max_subsets:,}; use optimal"
        )


def refuse_many_subsets(
    groups: int, count: int, max_subsets: int = MAX_SUBSETS, in_every_order: bool = False
) -> None:
    if (math.perm if in_every_order else math.comb)(groups, count) > max_subsets:
        orders, remedy = (f" in {count}! orders", "") if in_every_order else ("", "optimal or ")
        raise ValueError(
            f"exhaustive would try C({groups}, {count}) subsets{orders} for one draw, past "
            f"max_subsets = {max_subsets:,}; use {remedy}select"
        )
