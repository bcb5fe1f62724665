"""Importing this registers the environments with Gymnasium.

`gymnasium.make` and `gymnasium.make_vec` pass their keywords to `Env` for `hstc_jax/System-v0`, and
to `SlotEnv`, `StaleEnv` or `FairEnv` for `hstc_jax/Slot-v0`, `Stale-v0` or `Fair-v0`.
"""

from typing import Any

import gymnasium
import numpy as np

from hstc_jax.learn._fair_env import FairEnv
from hstc_jax.learn._gymnasium import Adapter, VectorAdapter
from hstc_jax.learn._slot import SlotEnv
from hstc_jax.learn._stale_env import StaleEnv
from hstc_jax.learn._system_env import Env
from hstc_jax.sic import Receiver
from hstc_jax.system import Relay, System, Users

__all__: list[str] = []


def _system_env(net: Any = None, **arguments: Any) -> Env:
    """By default, the system of the worked study. Other keywords replace its fields."""
    if net is None:
        users = Users(np.full(8, 20.0), 1.5, correlation=0.95)
        net = System(users, Relay(antennas=2, receiver=Receiver(residual=0.01)))
    return Env(net).replace(**arguments)


_IDS: dict[str, tuple[Any, dict[str, Any]]] = {
    "System": (_system_env, {}),
    "Slot": (SlotEnv, {"num_users": 20, "rate": 0.9, "mean_snr": 20.0}),
    "Stale": (StaleEnv, {"num_users": 10, "rate": 0.9, "mean_snr": 20.0, "correlation": 0.99}),
    "Fair": (FairEnv, {"mean_snr": np.logspace(0.5, 2.5, 8).tolist(), "rate": 1.5}),
}


class _NoRenderingError(TypeError, ValueError):
    """Stable-Baselines3 asks for rendering first, and goes on without it after a `TypeError`."""


def _make(
    kind: str,
    render_mode: None = None,
    num_envs: int | None = None,
    max_episode_steps: int | None = None,
    **arguments: Any,
) -> Adapter | VectorAdapter:
    if render_mode is not None:
        raise _NoRenderingError(
            f"these environments draw nothing, but render_mode is {render_mode!r}"
        )
    build, defaults = _IDS[kind]
    env = build(**defaults | arguments)
    return Adapter(env) if num_envs is None else VectorAdapter(env, num_envs, max_episode_steps)


for _kind in _IDS:
    _maker = f"{__name__}:_make"
    gymnasium.register(
        f"hstc_jax/{_kind}-v0", _maker, vector_entry_point=_maker, kwargs={"kind": _kind}
    )
