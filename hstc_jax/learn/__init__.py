"""Environments, baselines, decoders and labels for learned schedulers.

An environment lets a policy pick a slot's users one at a time; start with `Env`. A decoder, such
as `greedy_schedule`, turns a network's scores into a feasible schedule. With fresh SNRs the action
masks are exact, so no policy can break a rate target.

An environment's `state` is opaque. Pass it back, and read the observation.
"""

import sys

from hstc_jax.learn._baselines import best_margin_db, best_subset, sum_rate_first
from hstc_jax.learn._decoding import (
    SoftSchedule,
    greedy_schedule,
    log_probability,
    sample_schedule,
    soft_schedule,
)
from hstc_jax.learn._fair_env import (
    FairEnv,
    FairObservation,
    greedy_fair,
    round_robin,
    single_user_fair,
)
from hstc_jax.learn._labels import Labels, outage_labels, sum_rate_labels
from hstc_jax.learn._slot import Observation, SlotEnv
from hstc_jax.learn._stale_env import StaleEnv, StaleObservation
from hstc_jax.learn._system_env import Env, SystemObservation

if "gymnasium" in sys.modules:  # others need not wait for it to load
    from hstc_jax.learn import gymnasium_envs  # noqa: F401

__all__ = [
    "Env",
    "FairEnv",
    "FairObservation",
    "Labels",
    "Observation",
    "SlotEnv",
    "SoftSchedule",
    "StaleEnv",
    "StaleObservation",
    "SystemObservation",
    "best_margin_db",
    "best_subset",
    "greedy_fair",
    "greedy_schedule",
    "log_probability",
    "outage_labels",
    "round_robin",
    "sample_schedule",
    "single_user_fair",
    "soft_schedule",
    "sum_rate_first",
    "sum_rate_labels",
]
