"""A user's study whose answers are known: the gains of `branches` antennas are Exp(1)."""

import jax
import jax.numpy as jnp

from hstc_jax import sweep


def draw(key, branches):
    return jax.random.exponential(key, (branches,))


def trial(gains, threshold):
    combined = {"sum": gains.sum(), "best": gains.max(), "first": gains[0]}
    return {
        name: {"gain": gain, "outage": gain < threshold, "level": jnp.floor(gain).astype(int)}
        for name, gain in combined.items()
    }


STUDY = sweep.Study(trial, static=["branches"], draw=draw, headline=["gain"])


def scenario(branches=2, threshold=(0.5, 2), **keys):
    parameters = {"branches": branches, "threshold": threshold}
    return sweep.Scenario(study=STUDY, parameters=parameters, **keys)
