"""What our two studies share: the system's parameters, and which schedulers suit a system."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

from hstc_jax._core import routes
from hstc_jax.sweep._study import BuiltIn
from hstc_jax.sweep.studies._assumptions import OF_A_SYSTEM, STATIC, assumptions_in
from hstc_jax.sweep.studies._parameters import EACH_USERS, Grid, Parameter, check_values, loaded

_SHARED = OF_A_SYSTEM | {"report_users": Parameter("Each user is reported", None, bool)}
_METRICS = {"proven": "Share of draws proven optimal", **EACH_USERS}
_WORDS = {
    routes.RECEIVER: "an imperfect receiver",
    routes.ANTENNAS: "relay_antennas",
    routes.INTERFERENCE: "interference",
    routes.PATHS: "a direct link or unlike relays",
    "users.fading": "the users' fading",
    "users.antennas": "user_antennas",
    "link": "an amplifying relay",
}


class Choice(NamedTuple):
    """Among a study's schedulers.

    Those in `suits` take only the assumptions that pass their test. The `usual` ones run if a
    scenario lists none, or the `general` one if none of those suits it.
    """

    names: Sequence[str]
    suits: Mapping[str, Callable[[Set[str]], bool]]
    usual: Sequence[str]
    general: str
    for_outage: bool

    def suited(self, grid: Grid) -> list[str]:
        return [name for name in self.usual if not self._obstacle(grid, name)] or [self.general]

    def refuse_unsuited(self, grid: Grid, names: Sequence[str]) -> None:
        for name in names:
            if obstacle := self._obstacle(grid, name):
                raise ValueError(
                    f"{name} is for the paper's model, so it cannot take {obstacle}; "
                    f"use {self.general}, or leave schedulers out for those that suit"
                )

    def _obstacle(self, grid: Grid, name: str) -> str | None:
        """Words for an assumption of some grid point that the scheduler cannot take."""
        suits = self.suits.get(name, lambda _: True)
        for assumed in dict.fromkeys(assumptions_in(grid, for_outage=self.for_outage)):
            if not suits(assumed):
                causes = [x for x in sorted(assumed) if not suits({x})] or sorted(assumed)
                cause = routes.AMPLIFYING if routes.AMPLIFYING in causes else causes[0]
                field, _, kind = cause.partition("=")
                return _WORDS.get(field, field.rpartition(".")[2] + f' = "{kind}"' * bool(kind))
        return None


def built_in(
    trials: str,
    parameters: Mapping[str, Parameter],
    metrics: Mapping[str, str],
    choice: Choice,
    static: Sequence[str],
    check: Callable[[Grid, Sequence[str]], None],
    **fields: Any,
) -> BuiltIn:
    """The module of its `trials` is loaded only once one of its functions is called."""
    parameters = {**parameters, **_SHARED}

    def check_all(grid: Grid, schedulers: Sequence[str]) -> None:
        check_values(grid, parameters)
        check(grid, schedulers)

    def trial(draws: Any, streams: Any, schedulers: Any, **point: Any) -> Any:
        return loaded(trials).trial(draws, streams, schedulers, **point)

    return BuiltIn(
        trial,
        static=[*static, "numbers_a_trial", "is_open_ended", "users_reported", *STATIC],
        draw=lambda _, streams, shared: loaded(trials).draw(streams, **shared),
        prepare=lambda *given: loaded(trials).prepare(*given),
        labels={name: x.label for name, x in parameters.items()} | _METRICS | dict(metrics),
        schedulers=dict.fromkeys(choice.names),
        parameters={name: x.kind for name, x in parameters.items()},
        check=check_all,
        batched=True,
        width="numbers_a_trial",
        suited=choice.suited,
        **fields,
    )
