"""What a simulation shares, compiles and shows. Its numbers are checked in test_pairs.py."""

import contextlib
import os
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hstc_jax import channel, sic
from hstc_jax._core import trials as blocks
from hstc_jax._model.counting import Failures, counted, packed
from hstc_jax._model.sampling import at_unit_mean, sources_of
from hstc_jax.system import AmplifyForward, DecodeForward, System, Users
from tests.system.assumptions import build, for_users, settings_of

KEY, MEANS = jax.random.key(0), np.float32([200, 50, 10])
NET = System(Users(MEANS, 0.4, fading=channel.Rician(2.0)), link=DecodeForward(channel.AVERAGE, 30))


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, _, **more):
        names.extend([more["fun_name"]] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize(("users", "trials"), [(1, 1), (4, 1000), (5, 1024), (21, 4096)])
def test_packed_counts_are_plain_sums(users, trials):
    """Rows of flags that are all set would show a carry."""
    shares = np.array([0, 0.3, 1])[:, None]
    flags = np.random.default_rng(users).random((4 + users, 3, trials)) < shares
    count = jax.jit(lambda x, n: counted(packed(Failures(*x[:4], x[4:])), n)[: len(x)])
    for first in (trials, trials * 2 // 3):
        np.testing.assert_array_equal(count(flags, np.uint32(first)), flags[..., :first].sum(-1))


def test_each_element_of_a_batch_counts_what_it_would_alone():
    rates, factors = np.float32([0.3, 0.31, 0.8]), np.float32([0.5, 6])
    grid = NET.replace(
        rate=rates, users=NET.users.replace(fading=channel.Rician(factors[:, None, None]))
    )
    found = grid.simulate(KEY, trials=100_001).user_outage.events
    assert (grid.replace(rate=rates + 50).simulate(KEY, trials=77).outage.events == 77).all()
    for row, column in np.ndindex(2, 3):
        users = Users(MEANS, rates[column], fading=channel.Rician(factors[row]))
        alone = NET.replace(users=users).simulate(KEY, trials=100_001).user_outage.events
        np.testing.assert_allclose(found[row, column], alone, atol=2)  # for a tie's rounding


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rician+ageing+beams+amplify+relays", "own_law+ageing+direct"])
def test_a_wide_batch_of_any_system_is_decoded_in_parts(name):
    rates = np.linspace(0.2, 0.9, 40, dtype=np.float32)
    grid, alone = (build(for_users(settings_of(name), 3), MEANS, x) for x in (rates, rates[-1]))
    found, expected = (x.simulate(KEY, trials=50_000).outage for x in (grid, alone))
    assert (np.diff(found.events) >= 0).all()
    assert abs(found.estimate[-1] - expected.estimate) < 1.5 * (expected.high - expected.low)


def test_an_empty_batch_has_empty_counts():
    nobody = System(Users(np.ones((0, 6), np.float32), 0.5))
    assert nobody.simulate(KEY, trials=5).user_outage.events.shape == (0, 6)


def test_other_trials_and_another_receiver_keep_what_was_compiled():
    NET.simulate(KEY, trials=1000)
    with compilations() as compiled:
        more = [NET.simulate(KEY, trials=n).outage.events for n in (65_535, 65_536, 200_000)]
    assert not compiled
    assert more[0] <= more[1] <= more[0] + 1 < more[2]
    with compilations() as compiled:
        edited = NET.replace(receiver=sic.Receiver(0.01), link=AmplifyForward(channel.HEAVY, 9))
        edited.replace(decoding="strongest_first").simulate(KEY, trials=1000)
    assert "jit(_packed_failures)" in compiled
    assert "jit(_unit_fades)" not in compiled


def test_trials_may_be_traced_and_jit_counts_the_same():
    outage = jax.jit(lambda trials: NET.simulate(KEY, trials=trials).outage)
    for trials in (7, 150_000):
        plain = NET.simulate(KEY, trials=trials).outage
        np.testing.assert_allclose(outage(trials).events, plain.events, atol=1)
        np.testing.assert_allclose(outage(trials).high, plain.high, rtol=1e-3)
    assert (
        jax.jit(lambda: NET.simulate(KEY, trials=trials).outage.events)() == outage(trials).events
    )
    assert np.isnan(outage(0).estimate)
    with pytest.raises(ValueError, match="trials"):
        outage(10.5)


def test_a_long_call_shows_its_progress_and_answers_ctrl_c(monkeypatch, capsys):
    NET.simulate(KEY, trials=10)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(blocks, "_QUIET_SECONDS", 0)
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        NET.simulate(KEY, trials=2_000_000_000)
    first, *_, wiped, _ = capsys.readouterr().err.split("\r")
    assert first.startswith("Simulating: 0%, about ")
    assert wiped.isspace()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", ["nakagami+ageing+poor_link", "rician+ageing+beams+correlated"])
def test_a_slot_is_a_smooth_function_of_one_array(name):
    model = build(for_users(settings_of(name), 2), np.array([20.0, 5]), 0.3)._checked()
    sources = sources_of(model)
    ends = np.cumsum([0 if x is None else np.prod(x.shape) for x in sources])
    numbers, way = np.random.default_rng(0).uniform(-0.49, 0.49, (2, ends[-1], 50))

    @jax.jit
    def powers(numbers):
        rows = jnp.split(numbers, ends[:-1])
        units = sources.each(lambda _, source, x: source.at(x.reshape(*source.shape, -1)), rows)
        return [abs(x) ** 2 for x in jax.tree.leaves(at_unit_mean(model, units))]

    way *= np.abs(numbers)
    slopes = jax.jvp(powers, (numbers,), (way,))[1]
    ends = (powers(numbers + step * way) for step in (1e-6, -1e-6))
    for slope, above, below in zip(slopes, *ends, strict=True):
        np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5, atol=1e-6)
