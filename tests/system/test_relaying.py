"""Amplifying, interference, time shares, joint decoding and paths: references and limits."""

# ruff: noqa: B023

import pickle

import jax
import jax.flatten_util
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from hstc_jax import channel, sic
from hstc_jax.system import (
    AmplifyForward,
    BestPath,
    DecodeForward,
    Fades,
    Interference,
    Relay,
    System,
    Users,
)
from tests.oracles import relaying as exact
from tests.oracles import systems as oracle
from tests.system.assumptions import Uniform, build, for_the_oracle, for_users, settings_of

KEY, MEANS = jax.random.key(0), [200.0, 50.0, 10.0]
USERS, OTHERS = Users(MEANS, 0.1), Interference([2.0, 0.5])
PAPER, AMPLIFIER = System(USERS), AmplifyForward(channel.HEAVY, 1000)
DIRECT = System(Users([3.0, 3.0, 3.0], 0.1))
slow = pytest.mark.slow


def _references():
    flawed = Relay(receiver=sic.Receiver(0.01), interference=OTHERS)
    yield PAPER.replace(time_share=0.5), 0.0891098635156
    yield System(USERS, Relay(interference=OTHERS)), 0.0653608878792
    yield System(USERS, flawed), 0.0850537166034
    yield System(USERS, flawed, AMPLIFIER), 0.14454531
    for law, power, *outages in (
        (channel.HEAVY, 1e3, 0.04569425, 0.10595978, 0.11343558),
        (channel.AVERAGE, 1e3, 0.04400435, 0.04921198, 0.04974643),
        (channel.HEAVY, 1e5, 0.04397179, 0.04532376, 0.04546696),
    ):
        links = [AmplifyForward(law, power, fixed_gain=x) for x in (False, True)]
        for link, outage in zip([DecodeForward(law, power), *links], outages, strict=True):
            yield PAPER.replace(link=link), outage
    distorted = DecodeForward(channel.HEAVY, 1000, distortion=0.5)
    yield System(Users([1e30], 0.3), link=distorted), 0.00205743609


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
def test_reference_values(double):
    with jax.enable_x64(double):
        for net, outage in _references():
            assert net.outage() == pytest.approx(outage, rel=1e-7 if double else 1e-4), net


# Björnson, Matthaiou and Debbah's model, for one Rayleigh user and link at 20, 40 and 60 dB.
_DISTORTED = {
    True: [0.137302822, 2.86479389e-3, 4.34986183e-5],
    False: [7.06736238e-2, 6.46805098e-4, 6.44918380e-6],
}


def _distorted(fixed_gain, snr, distortion=0.01):
    link = AmplifyForward(channel.Nakagami(1), snr, fixed_gain=fixed_gain, distortion=distortion)
    return System(Users(snr[..., None], 2), Relay(receiver=sic.Receiver(0, distortion)), link)


@pytest.mark.parametrize("fixed_gain", [False, True])
@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
def test_the_reference_values_of_an_amplifier_with_distortion(fixed_gain, double):
    with jax.enable_x64(double):
        found = _distorted(fixed_gain, np.array([1e2, 1e4, 1e6])).outage()
    np.testing.assert_allclose(found, _DISTORTED[fixed_gain], 1e-7 if double else 1e-4)


@slow
@pytest.mark.parametrize("fixed_gain", [False, True])
def test_simulation_finds_the_distorted_amplifiers_references(fixed_gain):
    net, trials = _distorted(fixed_gain, np.array([1e2, 1e4, 1e6])), 4 * 10**6
    expected = np.array(_DISTORTED[fixed_gain])
    counted = net.simulate(KEY, trials=trials).outage.estimate
    np.testing.assert_array_less(abs(counted - expected), 4 * np.sqrt(expected / trials))


@pytest.mark.parametrize("fixed_gain", [False, True])
def test_an_amplifiers_sinrs_are_those_of_its_equation(fixed_gain):
    snr, link, means, own, onward = np.array([90.0, 7.0]), 30.0, np.array([50.0, 20.0]), 0.05, 0.08
    heard = 1 + (1 + own) * snr.sum()
    level = 1 + (1 + own) * means.sum() if fixed_gain else heard
    left = np.array([snr[1], 0.02 * snr[0]]) + own * snr.sum()
    amplifier = AmplifyForward(channel.HEAVY, 9, fixed_gain=fixed_gain, distortion=onward)
    net = System(Users(means, 1), Relay(receiver=sic.Receiver(0.02, own)), amplifier)
    expected = snr / (1 + left + onward * heard + level / link)
    np.testing.assert_allclose(net.decode(Fades(snr, link)).sinr, expected, 1e-5)


def test_the_reference_outage_of_joint_decoding():
    found = PAPER.replace(rate=1, decoding="joint").estimate_outage(KEY, trials=400_000)
    assert abs(found.estimate - 0.1186) < 4 * found.stderr + 1e-4 < 0.003


def _random_law(rng):
    """As ours and as the oracle's, with numbers that float32 holds."""
    m, k = (float(np.float32(10 ** rng.uniform(-0.3, top))) for top in (1.5, 2.3))
    return [
        (channel.Nakagami(m), (m, 0, 1, 1)),
        (channel.Rician(k), (1, k, np.inf, 1)),
        (channel.ShadowedRician(0.5, m, k), (1, k, m, 1 + k)),
    ][rng.integers(3)]


def _assert_exact(net, expected):
    """`net(dtype)` is the system in that precision."""
    for dtype, tolerance in ((np.float32, 1e-4), (np.float64, 1e-8)):
        assert net(dtype).outage().dtype == dtype
        assert net(dtype).outage() == pytest.approx(float(expected), rel=tolerance, abs=0)


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("fixed_gain", [False, True])
def test_amplifying_against_mpmath_from_rare_outages_to_certain_ones(fixed_gain):
    rng, seen = np.random.default_rng(int(fixed_gain)), []
    for rate in np.float32([1e-10, 1e-7, 1e-3, 0.1, 0.6, 1.7]):
        (ours, law), (other, of_other) = _random_law(rng), _random_law(rng)
        means, weights = (
            np.float32(10 ** rng.uniform([3, 2, 1], [4, 3, 2])),
            np.float32([1, 2, 0.5]),
        )
        flaws, (distortion, inr, power) = (
            np.float32(rng.uniform(0, 3e-3, 3)),
            np.float32([0.01, 2, 3e3]),
        )

        def net(dtype):
            others = Interference(dtype([inr]), fading=other)
            link = AmplifyForward(
                ours, dtype(power), fixed_gain=fixed_gain, distortion=dtype(distortion)
            )
            relay = Relay(receiver=sic.Receiver(*dtype(flaws)), interference=others)
            return System(
                Users(dtype(means), dtype(rate), rate_weights=dtype(weights)), relay, link
            )

        first_hop = np.float64(flaws), [(*of_other[:3], float(inr))], float(distortion), fixed_gain
        with mpmath.workdps(30):
            targets, snr = float(rate) * np.float64(weights), (*law[:3], law[3] * float(power))
            seen.append(exact.amplified(means, targets, snr, *first_hop))
        _assert_exact(net, seen[-1])
    assert min(seen) < 1e-8
    assert max(seen) > 0.99


@slow
@pytest.mark.usefixtures("float64")
def test_interference_at_the_satellite_against_mpmath():
    rng, seen = np.random.default_rng(0), []
    for power in np.float32(np.geomspace(0.3, 1e12, 14)):
        (ours, law), inrs = _random_law(rng), np.float32(10 ** rng.uniform(-1, 3, 2))
        with mpmath.workdps(30):  # a rate of 1 at κ² = 1/4 needs an SNR of 4/3
            snr = (*law[:3], law[3] * float(power))
            seen.append(exact.below_rayleigh_interferers(snr, inrs, mpmath.mpf(4) / 3))
        link = DecodeForward(ours, float(power), distortion=0.25, interference=Interference(inrs))
        if seen[-1] > 1e-20:
            _assert_exact(
                lambda dtype, link=link: System(Users(dtype([1e37]), 1), link=link), seen[-1]
            )
    assert any(1e-20 < x < 1e-9 for x in seen)


@slow
@pytest.mark.usefixtures("float64")
def test_amplifying_to_two_satellites_with_steady_interferers_against_mpmath():
    laws, link = [(1, 30, np.inf, 5.0), (1, 0, np.inf, 2.0)], (1, 0, 1, 2000.0)

    def pdf(x):
        return mpmath.diff(
            lambda x: (1 - mpmath.exp(-x / 2000) * exact.laplace(laws, x / 2000)) ** 2, x
        )

    with mpmath.workdps(30):
        expected = exact.amplified(MEANS, [0.125] * 3, link, (0, 0, 0), [], 0, False, pdf)
    others = Interference([5.0, 2.0], fading=channel.Rician([30.0, 0.0]))
    onward = AmplifyForward(channel.Nakagami(1), 2000, interference=others)
    _assert_exact(lambda x: System(Users(x(MEANS), 0.125), link=onward, num_satellites=2), expected)


@pytest.mark.usefixtures("float64")
@slow
def test_a_steady_link():
    with mpmath.workdps(30):
        for fixed_gain in (False, True):
            net = PAPER.replace(link=AmplifyForward(None, [0.2, 30], fixed_gain=fixed_gain))
            each = (
                exact.success(MEANS, [0.1] * 3, (0, 0, 0), (), 1 / x, fixed_gain) for x in (0.2, 30)
            )
            np.testing.assert_allclose(net.outage(), [float(1 - x) for x in each], 1e-10)
    powers = np.array([0.5, 1.001, 3, 40])
    link = DecodeForward(None, powers, interference=Interference(2.0))
    found = System(Users([1e300], 1), link=link).outage()
    np.testing.assert_allclose(found, np.minimum(np.exp((1 - powers) / 2), 1), 1e-8)


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", ["decode", "variable", "fixed"])
def test_every_slope_against_finite_differences(kind):
    others = Interference([2.0, 0.5], fading=channel.Rician(3.0))
    flaws = {"distortion": 0.01, "interference": Interference(0.7, fading=channel.Nakagami(1.5))}
    flaws |= {} if kind == "decode" else {"fixed_gain": kind == "fixed"}
    link = (DecodeForward if kind == "decode" else AmplifyForward)(channel.AVERAGE, 300, **flaws)
    relay = Relay(receiver=sic.Receiver(0.01, 0.005, 0.001), interference=others)
    net = System(USERS.replace(rate_weights=[1, 2, 0.5]), relay, link, time_share=0.8)
    values, rebuild = jax.flatten_util.ravel_pytree(net)
    outage = jax.jit(lambda x: rebuild(x).outage())
    for rate in (1e-10, 0.1):
        values = jax.flatten_util.ravel_pytree(net.replace(rate=rate))[0]
        steps = 1e-4 * np.diag(values)
        differences = [(outage(values + x) - outage(values - x)) / 2e-4 for x in steps]
        found = jax.grad(outage)(values) * values
        np.testing.assert_allclose(found, differences, 1e-5, 1e-7 * outage(values))


@slow
def test_the_ends_have_their_values_and_slopes():
    net = PAPER.replace(
        rate=np.float32([0, 0.1, 3, 200]), link=AMPLIFIER, receiver=sic.Receiver(0.1)
    )
    outage, slopes = net.outage(), jax.grad(lambda x: x.outage().sum())(net)
    assert outage[0] == 0 < outage[1] < outage[2] == outage[3] == 1
    assert sum((~np.isfinite(x)).sum() for x in jax.tree.leaves(slopes)) == 1
    # From a rate of 0 the outage rises as R·log(1/R).
    np.testing.assert_array_equal(np.delete(slopes.users.rate, 1), [np.inf, 0, 0])


def test_an_ever_stronger_amplifier_tends_to_the_first_hop_alone():
    net = PAPER.replace(link=AMPLIFIER.replace(power=[1e3, 1e5, 1e7, 1e30, np.inf]))
    excess = net.outage() - PAPER.outage()
    assert (excess[1:3] < 0.03 * excess[:2]).all()
    np.testing.assert_allclose(excess[3:], 0, atol=1e-7)
    snr = PAPER.sample(KEY, (9, 1)).users
    found = net.decode(Fades(snr, np.float32([0, 1e12, 1e12, 1e30, np.inf]))).sinr
    np.testing.assert_allclose(found[:, 1:], PAPER.decode(snr).sinr.repeat(4, 1), 1e-5)
    np.testing.assert_allclose(found[:, 0], 0, atol=1e-12)


@slow
@pytest.mark.parametrize("antennas", [1, 2])
def test_no_interferers_change_nothing(antennas):
    def answers(others):
        link = DecodeForward(channel.AVERAGE, 9, interference=others)
        net = System(USERS, Relay(antennas=antennas, interference=others), link)
        fades = net.sample(KEY, 50)
        return net.decode(fades), net.schedule(fades), net.outage() if antennas == 1 else None

    for nobody in ([], [0.0, 0.0]):
        found = answers(Interference(nobody))
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-4), found, answers(None))


@slow
@pytest.mark.parametrize(
    "name", ["weights", "weights+antennas+receiver+interference", "weights+amplify+blocks+receiver"]
)
def test_on_each_fade_joint_decoding_serves_whatever_another_serves(name):
    settings, means = for_users(settings_of(name), 4), np.array([12.0, 150.0, 7.0, 40.0])
    net, targets = build(settings, means, 0.7), 0.7 * settings["rate_weights"]
    fades = net.sample(KEY, 3000)
    joint = np.asarray(net.replace(decoding="joint").decode(fades).delivered)
    # Alone, a user hears less distortion, so turns are bounded only with a perfect receiver.
    for decoding in [
        "in_order",
        "strongest_first",
        "best_order",
        *["orthogonal"] * (name == "weights"),
    ]:
        other = np.asarray(net.replace(decoding=decoding).decode(fades).delivered)
        assert (
            (joint >= other).all()
            if decoding != "orthogonal"
            else (joint.all(1) >= other.all(1)).all()
        )
        assert joint.all(1).mean() > other.all(1).mean()

    # By definition, it serves the largest set that lies in the region when the rest are noise.
    found = oracle.sum_capacities(settings, for_the_oracle(net, fades)[1:], range(4), means)
    served = np.zeros_like(joint)
    for chosen in found:
        rest = frozenset(range(4)) - chosen
        fits = [
            found[rest | x] - found[rest] >= targets[list(x)].sum() for x in found if x <= chosen
        ]
        served[:, list(chosen)] |= np.all(fits, 0)
    assert (served != joint).any(1).sum() <= 1 < len(set(map(tuple, joint)))


@slow
def test_the_best_path_takes_each_slot_and_outages_multiply():
    relayed = PAPER.replace(link=AMPLIFIER, num_relays=2, time_share=0.5)
    net = BestPath(relayed, DIRECT)
    np.testing.assert_allclose(
        net.user_outage(), relayed.user_outage() * DIRECT.user_outage(), 1e-6
    )
    counted = net.simulate(KEY, trials=400_000)
    np.testing.assert_allclose(counted.user_outage.estimate, net.user_outage(), atol=4e-4)
    anyway = PAPER.replace(time_share=0.5).outage()
    assert counted.first_hop_outage.estimate == pytest.approx(float(anyway), abs=2e-3)
    both = relayed.replace(num_relays=1).outage()
    assert counted.second_hop_outage.estimate == pytest.approx(float(both - anyway), abs=2e-3)

    net = net.replace(rate=1.0)
    fades = net.sample(KEY, 200)
    found, each = (
        net.schedule(fades),
        [x.schedule(y) for x, y in zip(net.paths, fades, strict=True)],
    )
    merits = [100 * np.float64(x.num_scheduled) + x.sum_rate for x in each]
    is_direct = merits[1] > merits[0]
    np.testing.assert_array_equal(found.relay, np.where(is_direct, 2, each[0].relay))
    np.testing.assert_array_equal(
        found.order, np.where(is_direct[:, None], each[1].order, each[0].order)
    )
    assert set(found.relay.tolist()) >= {0, 1, 2}


@slow
def test_the_interval_of_a_product_of_estimates_covers():
    net = BestPath(PAPER, DIRECT)
    expected, keys = net.outage(), jax.random.split(KEY, 400)
    as_listed = net.replace(decoding=lambda snr, rate, user: -user * jnp.ones_like(snr))
    found = jax.vmap(lambda key: as_listed.estimate_outage(key, trials=3000))(keys)
    assert 0.92 < ((found.low <= expected) & (expected <= found.high)).mean() < 0.98
    assert found.stderr.mean() == pytest.approx(float(found.estimate.std()), rel=0.12)


def test_a_best_path_is_a_value():
    net = BestPath(BestPath(PAPER, DIRECT), DIRECT.replace(time_share=0.5))
    assert repr(net) == f"BestPath({PAPER!r}, {DIRECT!r}, {net.paths[2]!r})"
    assert pickle.loads(pickle.dumps(net)).outage() == net.outage()
    slopes = jax.grad(BestPath.outage)(net)
    expected = jax.grad(System.outage)(PAPER).users.mean_snr * net.outage() / PAPER.outage()
    np.testing.assert_allclose(slopes.paths[0].users.mean_snr, expected, 1e-4)
    traced = jax.jit(lambda rate: BestPath(PAPER, DIRECT.replace(rate=rate)).outage())
    assert np.isnan(traced(jnp.array([0.1, 0.2]))).tolist() == [False, True]


@slow
def test_a_bad_traced_value_spoils_its_own_element_alone():
    @jax.jit
    def answers(inr, share, distortion):
        link = AmplifyForward(None, 100.0, distortion=distortion)
        net = System(USERS, Relay(interference=Interference(inr[:, None])), link, time_share=share)
        fades = Fades(jnp.array(MEANS), interference=jnp.ones(1))
        found = net.decode(fades).sum_rate, net.schedule(fades).sum_rate, net.select(2).outage
        return net.outage(), *found, net.simulate(KEY, trials=99).outage.estimate

    given = jnp.array([[1, -1, 1, 1], [1, 1, 1.5, 1], [0, 0, 0, -1]])
    assert np.isnan(answers(*given)).tolist() == [[False, True, True, True]] * 5


_TWO_ANTENNAS = System(Users([9.0] * 13, 0.1), Relay(antennas=2, decoding="joint"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAPER.replace(time_share=1.5), "time_share must be above 0, and 1 at most"),
        (lambda: PAPER.replace(time_share=0), "time_share must be above 0"),
        (lambda: AmplifyForward(channel.HEAVY, 0), "power must be positive"),
        (lambda: AmplifyForward(None, 0), "power must be positive"),
        (lambda: AmplifyForward(None, 9, fixed_gain=2.5), "fixed_gain must be True or False"),
        (lambda: DecodeForward(None, 9, distortion=-1), "distortion must be finite and not neg"),
        (lambda: Interference([1, -3]), r"mean_inr must be .*from_db.*mean_inr\[1\] is -3"),
        (lambda: Interference([1, 2], fading=channel.Rician([1, 2, 3])), "for the 2 interferers"),
        (lambda: Relay(interference=2.0), "interference must be a system.Interference"),
        (lambda: System(USERS, AMPLIFIER), "a link goes third"),
        (lambda: System(USERS, link=OTHERS), "link must be a DecodeForward"),
        (lambda: System(USERS, Relay(interference=OTHERS)).decode(MEANS), "give their fades too"),
        (lambda: PAPER.decode(Fades(MEANS, interference=[1.0])), "relay has no interferers"),
        (lambda: BestPath(PAPER), "two paths or more"),
        (lambda: BestPath([PAPER, DIRECT]), "unpack a list"),
        (lambda: BestPath(PAPER, System(Users([1, 2], 0.1))), "path 0 has 3 and path 1 has 2"),
        (lambda: BestPath(PAPER, DIRECT.replace(rate=0.2)), "path 1 has another rate"),
        (lambda: BestPath(PAPER, DIRECT.replace(rate_weights=[1, 1, 2])), "other rate_weights"),
        (lambda: BestPath(PAPER, DIRECT).decode(PAPER.sample(KEY)), "each of the 2 paths"),
        (lambda: _TWO_ANTENNAS.simulate(KEY, trials=9), "takes 12 at most, not 13"),
        (lambda: _TWO_ANTENNAS.schedule(np.ones((13, 2), complex)), "takes 12 at most, not 13"),
        (
            lambda: System(USERS, link=AmplifyForward(Uniform(2.0), 9)).outage(),
            "no closed form with your own link.fading",
        ),
        (
            lambda: BestPath(PAPER, DIRECT.replace(decoding="orthogonal")).user_outage(),
            "user_outage has no closed form",
        ),
    ],
)
def test_a_meaningless_combination_is_named_in_one_line(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)
