"""Calls at users' real sizes and at the stated limits. Each checks its own answer.

Where NumPy can check it, it does, since that compiles nothing.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from benchmarks.peers import numpy_csi
from hstc_jax import cdi, channel, csi, learn, mimo, sic, sweep
from hstc_jax.system import AmplifyForward, Interference, Relay, System, Users
from tests.oracles import antennas as antenna_oracle
from tests.oracles import outage as oracle

KEY = jax.random.key(0)


def snrs(*shape):
    return np.random.default_rng(0).exponential(20, shape).astype(np.float32)


def vectors(*shape):
    return (np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def sum_rates(name, draws, users):
    snr = snrs(draws, users)
    found = jax.jit(lambda snr: getattr(csi, name)(snr, 0.9).sum_rate)(snr)
    expected = numpy_csi.sum_rates(getattr(numpy_csi, f"{name}_sorted"), snr, 0.9)
    assert np.mean(~np.isclose(found, expected, 2e-6, 0)) <= 1e-4  # a target met to within rounding


def crowded_sum_rates(name, draws, users):
    """So many users lie within rounding of a limit, unless their sums are exact."""
    snr = np.round(snrs(draws, users) * 64) / 64
    found = jax.jit(lambda snr: getattr(csi, name)(snr, 1.0).sum_rate)(snr)
    assert_allclose(
        found, numpy_csi.sum_rates(getattr(numpy_csi, f"{name}_sorted"), snr, 1.0), 2e-6
    )


def schedules(scheduler, draws, users, **options):
    snr = snrs(draws, users)
    found = jax.device_get(scheduler(snr, 0.9, **options))
    assert found.num_scheduled.min() > 0
    assert_allclose(found.sum_rate, np.log2(1 + (snr * found.mask).sum(-1)), 1e-5)


def outages(draws, users):
    means, rate = snrs(draws, users) + 1, 0.2 / users**2
    expected = -np.expm1(-oracle.cost(means[:9], rate))
    with_slope = jax.jit(jax.vmap(jax.value_and_grad(cdi.first_hop_outage), (0, None)))
    value, slope = jax.device_get(with_slope(means, rate))
    assert_allclose(value[:9], expected, 1e-3)
    assert np.all(slope[:, 0] < 0)
    perfect = {"receiver": sic.Receiver(), "rate_weights": np.ones(users)}
    assert_allclose(np.asarray(cdi.outage(means, rate, **perfect))[:9], expected, 1e-3)
    assert_allclose(np.asarray(cdi.user_outage(means[:9], rate))[:, -1], expected, 1e-3)


def within_noise(estimate, simulated, trials):
    estimate, simulated = float(estimate), float(simulated)
    assert 0.01 < simulated < 0.99
    assert abs(estimate - simulated) < 6 * math.sqrt(simulated * (1 - simulated) / trials)


def estimates(users, rate, exact=False, **model):
    means, trials = np.geomspace(300, 30, users), 20_000
    simulated = cdi.simulate(KEY, means, rate, trials=trials, **model).outage.estimate
    if exact:
        within_noise(cdi.outage(means, rate, **model), simulated, trials)
    else:
        within_noise(
            cdi.estimate_outage(KEY, means, rate, trials=trials, **model).estimate,
            simulated,
            trials,
        )


def selections(selector, groups, count, bounded=False, residual=None):
    means, rate = snrs(2, groups) + 1, 0.3 / count**2
    model = {} if residual is None else {"receiver": sic.Receiver(residual)}
    found = jax.device_get(selector(means, rate, count, **model))
    assert all(len(set(row)) == count for row in found.order.tolist())
    chosen = np.take_along_axis(means, found.order, 1)
    if residual is None:
        expected = -np.expm1(-oracle.cost(chosen, rate))
    else:
        expected = [oracle.with_receiver(row, [rate] * count, residual) for row in chosen]
    assert_allclose(found.outage, expected, 1e-4)
    if bounded:
        bound = cdi.relaxed_optimum(means.max(-1), rate, count).outage
        assert np.all(found.outage >= np.asarray(bound) * 0.999)


def limits():
    means = snrs(1000) + 1
    assert cdi.max_scheduled(means, 0.001, 0.2).outage <= 0.2
    assert_allclose(cdi.max_rate(means, 50, 0.2).outage, 0.2, 1e-3)


def with_antennas(scheduler, users, antennas, decoded=False):
    """If `decoded`, the functions that order and decode a set run at this size too."""
    h = vectors(3, users, antennas)
    found = jax.device_get(scheduler(h, 2.0))
    nats = np.log1p(antenna_oracle.sinr(antenna_oracle.in_order(h, found.order)))
    assert_allclose(found.sum_rate, nats.sum(-1) / math.log(2), 1e-4)
    assert nats[found.order >= 0].min() > 1.999 * math.log(2)
    if decoded:
        order = mimo.decoding_order(h, mask=found.mask)
        assert_allclose(np.log1p(mimo.sinr(h, order=order)).sum(-1), nats.sum(-1), 1e-4)
        assert mimo.is_feasible(h, 1.999, mask=found.mask).all()


def one_user_with_antennas(antennas, rows, trials, nulled=False):
    """Alone, a user has nothing to null, and its gain has a gamma distribution."""
    means, expected = np.full((rows, 1), 1 / antennas), special.gammainc(antennas, antennas)
    found = mimo.estimate_outage(KEY, means, 1.0, antennas, trials=trials).estimate
    assert_allclose(found, expected, 1e-2)
    if nulled:
        assert_allclose(mimo.zero_forcing_outage(means, 1.0, antennas), expected, 1e-2)


def beams():
    h = vectors(2, 256, 256)
    assert_allclose(np.linalg.norm(mimo.beamform(h), axis=-1), np.linalg.norm(h, 2, (1, 2)), 1e-4)
    assert_allclose(np.mean(abs(mimo.sample_channel(KEY, 3.0, 256, 4000)) ** 2), 3, 1e-2)


def laws():
    gain = channel.AVERAGE.sample(KEY, 10**6)
    assert_allclose(channel.AVERAGE.cdf(gain).mean(), 0.5, 3e-3)
    assert_allclose(channel.fit_shadowed_rician(gain[: 10**5]).fading.mean, gain.mean(), 1e-2)
    over_blocks = cdi.second_hop_outage(channel.AVERAGE, 10.0, 1.0, 3, num_blocks=64)
    within_noise(over_blocks, np.mean(np.log2(1 + 10 * gain.reshape(-1, 64)).mean(1) < 3), 15_625)


def system_schedules(users, rate, **changes):
    net = System(Users(np.full(users, 20.0), rate)).replace(**changes)
    fades = net.sample(KEY, 2)
    found = net.schedule(fades)
    decoded = net.decode(fades, found.order)
    assert found.num_scheduled.min() > 1
    assert (decoded.delivered == found.mask).all()
    assert_allclose(decoded.sum_rate, found.sum_rate, 1e-4)


def system_outages(users, rate, **changes):
    net = System(Users(np.geomspace(300, 30, users), rate)).replace(**changes)
    decoded = net.decode(net.sample(KEY, 4000))
    within_noise(net.simulate(KEY, trials=20_000).outage.estimate, decoded.outage.mean(), 3000)


def system_gradients(users, rate, **changes):
    """In the first users' means together. All at once would hardly move an interference limit."""
    means, moved = np.geomspace(300, 30, users), np.arange(users) < users // 3
    net = System(Users(means, rate)).replace(**changes)
    found = net.estimate_gradient(KEY, trials=20_000)
    both = net.replace(mean_snr=means * np.exp([0.2 * moved, -0.2 * moved]))
    up, down = both.simulate(KEY, trials=20_000).outage.estimate
    assert 0.05 < up < down < 0.95
    assert_allclose(found.estimate.users.mean_snr @ (means * moved), (up - down) / 0.4, 0.15)


def amplified_outages(users, rate, points):
    onward = AmplifyForward(channel.AVERAGE, np.geomspace(1e3, 1e6, points, dtype=np.float32))
    net = System(Users(np.geomspace(300, 30, users), rate), link=onward)
    outages = net.outage()
    counted = net.replace(power=1e3).simulate(KEY, trials=20_000).outage.estimate
    within_noise(outages[0], counted, 20_000)
    assert outages[-1] < outages[0] < 0.99


def system_selections(groups, count, rate, **changes):
    net = System(Users(snrs(groups) + 1, rate)).replace(**changes)
    found, strongest = net.select(count), np.argsort(-net.users.mean_snr)[:count]
    assert len(set(found.order.tolist())) == count
    ours, theirs = (
        net.estimate_outage(KEY, trials=9999, order=x) for x in (found.order, strongest)
    )
    assert ours.low <= theirs.high


def decoders(users):
    snr = snrs(1000, users)
    expected = csi.gius(snr, 0.9)
    assert (learn.greedy_schedule(snr, snr, 0.9).order == expected.order).all()
    assert (
        learn.sample_schedule(KEY, 0 * snr, snr, 0.9)[0].num_scheduled == expected.num_scheduled
    ).all()
    soft = learn.soft_schedule(np.log(snr[:10]), snr[:10], 0.9)
    assert_allclose(soft.membership.sum(-1), expected.num_scheduled[:10], 1e-4)


def environments():
    stale = learn.StaleEnv(16, 0.9, 20.0, 1.0)
    obs = stale.reset(KEY)[0]
    assert learn.best_subset(KEY, stale, obs, trials=64).sum() == csi.max_scheduled(obs.snr, 0.9)
    fair = learn.FairEnv(np.geomspace(5, 300, 32), 1.5, num_slots=200)
    assert jnp.isfinite(fair.utility(fair.evaluate(KEY, learn.greedy_fair)))


def system_environment(users, antennas):
    """On fresh reports, the mask keeps every target."""
    env = learn.Env(System(Users(np.full(users, 20.0), 2.0), Relay(antennas=antennas)))
    obs, state = env.reset(KEY)
    picked = 0
    while obs.action_mask[:-1].any():
        obs, state, *_ = env.step(KEY, state, (obs.snr * obs.action_mask[:-1]).argmax())
        picked += 1
    assert picked > antennas
    assert env.step(KEY, state, users)[2] == 2.0 * picked


def gius_sweep(users, trials):
    parameters = {"num_users": users, "rate": 0.9, "mean_snr": 20}
    found = sweep.run(sweep.Scenario(trials=trials, schedulers=["gius"], parameters=parameters))
    expected = numpy_csi.sum_rates(numpy_csi.gius_sorted, snrs(min(trials, 1000), users), 0.9)
    assert abs(found.sum_rate.item() - expected.mean()) < 6 * expected.std() / len(expected) ** 0.5


def sum_rate_sweep(schedulers, **parameters):
    """The `schedulers` are listed from the best down."""
    parameters |= {"rate": 0.9, "mean_snr": 20}
    found = sweep.run(sweep.Scenario(trials=20, schedulers=schedulers, parameters=parameters))
    assert found.sum_rate.min() > 0
    assert np.all(np.diff(found.sum_rate) < 1e-5)


def outage_sweep(**parameters):
    parameters = {"num_groups": 40, "max_mean_snr": 200, "fades_per_trial": 50} | parameters
    keys = {"study": "outage", "trials": 20, "schedulers": ["select"]}
    found = sweep.run(sweep.Scenario(parameters=parameters, **keys))
    within_noise(
        found.outage.item(), found.simulated_outage.item(), 20 * parameters["fades_per_trial"]
    )


_FLAWED = sic.Receiver(0.01, 0.001)
_LINK = {"relay_power_db": 20, "shadowing": "heavy"}
CASES = {
    **{
        f"{name} on {draws} draws of {users}": partial(sum_rates, name, draws, users)
        for name in ("gius", "lbus")
        for draws, users in [(131_072, 40), (32, 64), (2000, 256)]
    },
    **{
        f"{name} on {draws} draws of {users}": partial(crowded_sum_rates, name, draws, users)
        for name, draws, users in [("gius", 500, 1003), ("lbus", 500, 1003), ("gius", 3, 100_000)]
    },
    "optimal of 200": partial(schedules, csi.optimal, 1000, 200, max_nodes=300),
    "exhaustive of 1000": partial(schedules, csi.exhaustive, 2, 1000, num_scheduled=2),
    "2000 weights": partial(schedules, csi.gius, 2, 2000, rate_weights=np.linspace(1, 2, 2000)),
    "a million outages of 16": partial(outages, 2**20, 16),
    "outages of 1000": partial(outages, 100, 1000),
    "m of 32": partial(estimates, 10, 0.33, exact=True, user_fading=channel.Nakagami(32)),
    "an estimate of 100": partial(estimates, 100, 3e-3, user_fading=channel.Rician(2.0)),
    "64 steady blocks": partial(estimates, 3, 1.6, num_blocks=64, user_fading=channel.Rician(2.0)),
    "32 users over blocks": partial(estimates, 32, 0.03, num_blocks=3),
    "64 blocks": partial(estimates, 3, 1.6, num_blocks=64),
    "select of a million": partial(selections, cdi.select, 10**6, 3),
    "select 1000": partial(selections, cdi.select, 2000, 1000, bounded=True),
    "select with a receiver": partial(selections, cdi.select, 200, 30, residual=0.01),
    "aoius of 5000": partial(selections, partial(cdi.aoius, KEY), 5000, 100),
    "optimal of 200 groups": partial(selections, cdi.optimal, 200, 10),
    "exhaustive of 40 groups": partial(selections, cdi.exhaustive, 40, 5),
    "limits": limits,
    # The most that are unrolled, and the most of all.
    "16 users on 16 antennas": partial(with_antennas, mimo.schedule, 16, 16, decoded=True),
    "20 users on 256 antennas": partial(with_antennas, mimo.schedule, 20, 256, decoded=True),
    "40 users on 17 antennas": partial(with_antennas, mimo.schedule, 40, 17),
    "100 users on 8 antennas": partial(with_antennas, mimo.schedule, 100, 8),
    "every set of 16": partial(with_antennas, mimo.exhaustive, 16, 2),
    "an estimate on 17 antennas": partial(one_user_with_antennas, 17, 20, 2),
    "an estimate on 256 antennas": partial(one_user_with_antennas, 256, 1, 2, nulled=True),
    "a search among 256 users": partial(system_schedules, 256, 0.3, receiver=_FLAWED),
    "a search on 8 antennas": partial(
        system_schedules, 40, 2, relay=Relay(antennas=8, receiver=_FLAWED)
    ),
    "a system of 1000": partial(system_outages, 1000, 3e-3, decoding="strongest_first"),
    "a wide system": partial(
        system_outages,
        20,
        0.7,
        relay=Relay(antennas=4, receiver=_FLAWED),
        num_blocks=3,
        num_relays=2,
    ),
    "a search among 200 groups": partial(
        system_selections, 200, 5, 0.3, decoding="strongest_first"
    ),
    "a search on estimates": partial(system_selections, 40, 5, 1.0, relay=Relay(antennas=2)),
    "a gradient of 12 users on 4 antennas": partial(
        system_gradients, 12, 0.55, relay=Relay(antennas=4, receiver=_FLAWED)
    ),
    "100,000 amplified outages": partial(amplified_outages, 3, 0.1, 100_000),
    "an amplified outage of 100": partial(amplified_outages, 100, 1e-3, 10),
    "joint decoding of 100": partial(system_outages, 100, 0.12, decoding="joint"),
    "every subset of 12, and 64 interferers": partial(
        system_outages,
        12,
        0.9,
        relay=Relay(antennas=2, decoding="joint", interference=Interference(np.full(64, 0.1))),
    ),
    "beams": beams,
    "laws": laws,
    "decoders of 200": partial(decoders, 200),
    "environments": environments,
    "an environment of 64 users on 4 antennas": partial(system_environment, 64, 4),
    **{
        f"a sweep of {users} users, {trials} trials": partial(gius_sweep, users, trials)
        for users, trials in [(32, 1000), (40, 10**6), (100, 10**6), (100_000, 40)]
    },
    "every scheduler on 64 users": partial(
        sum_rate_sweep,
        ["upper_bound", "optimal", "gius", "lower_bound", "opportunistic", "tdma"],
        num_users=64,
    ),
    "64 relays and satellites": partial(
        sum_rate_sweep,
        ["lbus", "lower_bound"],
        num_users=40,
        num_relays=64,
        num_satellites=64,
        **_LINK,
    ),
    "a sum rate on 256 antennas": partial(
        sum_rate_sweep, ["mimo.schedule"], num_users=8, relay_antennas=256
    ),
    "an outage on 32 antennas": partial(
        outage_sweep, num_scheduled=2, rate=12.5, relay_antennas=32
    ),
    "an outage over 64 blocks": partial(
        outage_sweep, num_scheduled=3, rate=1.0, num_blocks=64, **_LINK
    ),
    "an outage of 5000 groups": partial(
        outage_sweep, num_groups=5000, num_scheduled=100, rate=1e-4
    ),
}


def run(name):
    CASES[name]()
    jax.clear_caches()
