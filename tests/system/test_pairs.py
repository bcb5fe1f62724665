"""Every assumption, every pair of them and some wider mixes, against plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest

from hstc_jax import sic
from hstc_jax._core import routes
from hstc_jax._core.part import Part
from hstc_jax._solvers.assumptions import assumptions_of
from hstc_jax.system import AmplifyForward, DecodeForward, Interference, Relay, System, Users
from tests.oracles import systems as oracle
from tests.system.assumptions import (
    ASSUMPTIONS,
    MIXES,
    PAIRS,
    build,
    for_the_oracle,
    for_users,
    rate_for,
    settings_of,
    targets_of,
)

MEANS, ORDER = np.array([12.0, 150.0, 7.0, 40.0]), [1, 3, 0]
TRIALS = 12_000
SIGMAS = 4.5  # of which some 2,000 comparisons pass one with a chance of 1%
QUICK = ("paper", "weights+receiver", "antennas+receiver", "orthogonal+steady_link")
ALONE = ["paper", *ASSUMPTIONS, *MIXES]


_IN_NO_MIX = [x for x in PAIRS if not any({*x.split("+")} <= {*y.split("+")} for y in MIXES)]


def _case(name):
    """CI has the time for a third of the pairs that no wider mix holds."""
    is_left_out = name in PAIRS and name not in _IN_NO_MIX[::3]
    marks = [pytest.mark.slow, *[pytest.mark.other_pairs] * is_left_out]
    return pytest.param(name, marks=[] if name in QUICK else marks)


def _assert_same_mean(ours, theirs):
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    error = np.sqrt(ours.var(0) / len(ours) + theirs.var(0) / len(theirs))
    np.testing.assert_array_less(abs(ours.mean(0) - theirs.mean(0)), SIGMAS * error + 1e-6)


def _assert_chance(found, events, stderr=0):
    found = np.asarray(found, float)
    spread = np.maximum(found * (1 - found), 1 / len(events)) / len(events)
    np.testing.assert_array_less(abs(found - events.mean(0)), SIGMAS * np.sqrt(spread + stderr**2))


@pytest.mark.parametrize("name", [_case(x) for x in ALONE + PAIRS])
def test_against_an_independent_simulation(name):
    settings = for_users(settings_of(name), len(MEANS))
    rate, key = rate_for(settings, MEANS, ORDER, outage=0.2), jax.random.key(0)
    net, given = (
        build(settings, MEANS, rate),
        (ORDER, MEANS, targets_of(settings, rate, len(MEANS))),
    )
    fades = net.sample(key, TRIALS)
    decoded, ours = net.decode(fades, ORDER), for_the_oracle(net, fades)

    rates, delivered, sum_rate = oracle.decode(settings, ours[1][:500], ours[2][:500], *given)
    same = np.isclose(decoded.rate[:500], rates, 1e-3, 1e-4).all(1)
    same &= (decoded.delivered[:500] == delivered).all(1)
    assert (same & np.isclose(decoded.sum_rate[:500], sum_rate, 1e-3)).sum() >= 499

    theirs = oracle.sample(np.random.default_rng(1), settings, MEANS, TRIALS)
    _, delivered, sum_rate = oracle.decode(settings, *theirs[1:], *given)
    lost = ~delivered & np.isin(np.arange(len(MEANS)), ORDER)
    assert 0.1 < lost.any(1).mean() < 0.3 or "steady_link" in name  # whose outage is a step
    _assert_same_mean(decoded.sum_rate, sum_rate)
    _assert_same_mean(decoded.outage, lost.any(1))
    _assert_same_mean(decoded.goodput, delivered @ given[2])
    _assert_same_mean(*(abs((x[0] * x[1].conj()).sum(-1))[:, 0, 0] for x in (ours, theirs)))

    assumed = [
        assumptions_of(x) | ({routes.RELAYS} if "direct" in name else set()) for x in net._paths()
    ]
    if name in ALONE or routes.route_of("estimate_outage", assumed[0]) != "simulation":
        found = net.estimate_outage(key, trials=4000, order=ORDER)
        _assert_chance(found.estimate, lost.any(1), found.stderr)
        assert found.low <= min(found.estimate, 1) <= found.high
    if all(routes.has_route("user_outage", x) for x in assumed):
        _assert_chance(net.user_outage(ORDER), lost)
    if name in ALONE:
        counted = net.simulate(key, trials=10 * TRIALS, order=ORDER)
        for share, events in ((counted.outage, lost.any(1)), (counted.user_outage, lost)):
            _assert_chance(share.estimate, events, np.asarray(share.high - share.low) / 4)


def test_no_pair_is_refused():
    assert len(PAIRS) > 280
    for name in PAIRS:
        assert build(settings_of(name), np.ones(8), 1.0).num_users == 8


def _fields_set_by(part):
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Part) and field.name != "fading":
            yield from _fields_set_by(value)
        if not (isinstance(value, str | int | float | None) and value == field.default):
            yield type(part), field.name


def test_the_pairs_try_every_field():
    """A new field fails here until an assumption sets it, and it then meets the oracle."""
    nets = (build(settings_of(name), np.ones(8), 1.0).paths[0] for name in ALONE)
    kinds = System, Users, Relay, DecodeForward, AmplifyForward, Interference, sic.Receiver
    every = {(kind, field.name) for kind in kinds for field in dataclasses.fields(kind)}
    assert {x for net in nets for x in _fields_set_by(net)} == every


@pytest.mark.parametrize("part", ["users", "relay", "link"])
def test_a_new_field_switches_every_quick_route_off(part):
    net = System(Users(MEANS, 1.0), link=DecodeForward(None, 9.0))
    old, field = getattr(net, part), [("novelty", float, dataclasses.field(default=0.0))]
    kind = dataclasses.make_dataclass("New", field, bases=(type(old),), frozen=True, eq=False)
    given = {x.name: getattr(old, x.name) for x in dataclasses.fields(old)}
    net = net.replace(**{part: kind(**given, novelty=0.5)})
    assumed = assumptions_of(net._checked())
    taken = [routes.route_of(x, assumed) for x in ("schedule", "select", "estimate_outage")]
    assert taken == ["search", "search", "simulation"]
    with pytest.raises(ValueError, match=f"no closed form with {part}.novelty"):
        net.outage()
