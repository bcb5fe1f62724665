"""Every environment, played side by side, against a plain account of its rewards."""

from typing import Any

import jax
import numpy as np
from jax import lax

from benchmarks.device.judging import answer, close, require
from hstc_jax import learn
from tests.oracles import schedules, stale, systems
from tests.system.assumptions import build, for_the_oracle

MEANS, RATE, EPISODES = np.array([60.0, 30, 12, 40]), 1.0, 200
STEPS = len(MEANS) + 1


def _played(env: Any, net: Any = None) -> dict[str, Any]:
    """Each always takes the first action that is allowed. The steps are on the second axis."""

    def episode(seed: Any) -> dict[str, Any]:
        key = jax.random.key(seed)
        fades = () if net is None else (net.sample(key),)

        def act(carry: Any, _: None) -> Any:
            obs, state = carry
            action = obs.action_mask.argmax()
            obs, state, reward, ended, _, info = env.step(key, state, action)
            return (obs, state), {"action": action, "reward": reward, "ended": ended, **info}

        first = env.reset(key, *fades)
        return lax.scan(act, first, length=STEPS)[1] | {"seen": first[0].snr, "fades": fades}

    found = answer(jax.vmap(episode), np.arange(EPISODES, dtype=np.uint32))
    require(found["ended"][:, -1], "an episode did not end")
    found["last"] = found["ended"].argmax(1)
    actions = (row[: last + 1] for row, last in zip(found["action"], found["last"], strict=True))
    return found | {"orders": [row[row < len(MEANS)].tolist() for row in actions]}


def _slot() -> str:
    found, expected = _played(learn.SlotEnv(len(MEANS), RATE, MEANS)), []
    for snr, order in zip(found["seen"].astype(float), found["orders"], strict=True):
        require(tuple(snr[order]) in schedules.largest_feasible(snr, RATE), "a schedule is short")
        expected.append(schedules.sum_rate(snr[order]))
    return close(found["reward"].sum(1), expected)


def _stale() -> str:
    found = _played(learn.StaleEnv(len(MEANS), RATE, MEANS, 0.9))
    true = found["snr"][np.arange(EPISODES), found["last"]]
    expected = [stale.goodput(*x, RATE) for x in zip(found["orders"], true, strict=True)]
    return close(found["reward"].sum(1), expected)


def _fair() -> str:
    found, expected = _played(learn.FairEnv(MEANS, RATE, num_slots=1, floor=0.01)), []
    for snr, order in zip(found["seen"].astype(float), found["orders"], strict=True):
        require(schedules.decodable(snr[order], RATE), "a target is missed")
        heard = 1 + np.cumsum(snr[order][::-1])[::-1]
        expected.append(np.log1p(np.log2(heard / (heard - snr[order])) / 0.01).sum())
    return close(found["reward"].sum(1), expected)


def _any_system() -> str:
    settings = {"antennas": 2, "residual": 0.02, "correlation": 0.9}
    net, targets = build(settings, MEANS, 2.0), np.full(len(MEANS), 2.0)
    found, expected = _played(learn.Env(net), net), []
    _, true, link = for_the_oracle(net, *found["fades"])
    for at, order in enumerate(found["orders"]):
        given = true[at : at + 1], link[at : at + 1], order, MEANS, targets
        expected.append(systems.decode(settings, *given)[1][0] @ targets)
    return close(found["reward"].sum(1), expected)


CHECKS = {"SlotEnv": _slot, "StaleEnv": _stale, "FairEnv": _fair, "Env": _any_system}
