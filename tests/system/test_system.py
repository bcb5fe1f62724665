"""A `System` as a value: reference numbers, JAX's transforms, printing, and bad parts."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hstc_jax import cdi, channel, csi, sic
from hstc_jax.system import DecodeForward, Fades, Relay, System, Users
from tests.system.assumptions import ASSUMPTIONS, MIXES, Uniform, build, for_users, settings_of

KEY, MEANS = jax.random.key(0), np.float32([200, 50, 10])
PAPER = System(Users(MEANS, 1.0))
LINKED = PAPER.replace(rate=0.1, link=DecodeForward(channel.HEAVY, 1000))
WIDE = [build(for_users(settings_of(name), 3), MEANS, 0.3) for name in MIXES]


def test_the_sinrs_of_an_imperfect_receiver_with_antennas():
    net = PAPER.replace(relay=Relay(antennas=2, receiver=sic.Receiver(0.05, 0.01)))
    found = net.decode([[3, 1j], [2, 1], [1 - 1j, 2]]).sinr
    np.testing.assert_allclose(found, [2.16576262119, 1.69036873031, 4.02287517255], rtol=1e-5)


@pytest.mark.parametrize("decoding", ["strongest_first", "best_order"])
def test_the_outage_of_an_order_that_follows_the_fades(decoding):
    found = PAPER.replace(decoding=decoding).estimate_outage(KEY, trials=400_000)
    assert abs(found.estimate - 0.219547157991) < 4 * found.stderr < 0.003


def test_the_papers_system_gives_the_functions_answers():
    given = MEANS, 0.1, channel.HEAVY, 1000.0
    assert LINKED.outage() == pytest.approx(float(cdi.outage(*given)), rel=1e-6)
    assert LINKED.select(2).order.tolist() == cdi.select(MEANS, 0.1, 2).order.tolist()
    counts = np.array([1, 3])
    np.testing.assert_array_equal(
        LINKED.select(counts, size=3).order, cdi.select(MEANS, 0.1, counts, size=3).order
    )
    fades = LINKED.replace(rate=1).sample(KEY, 300)
    ours, theirs = (
        LINKED.replace(rate=1).schedule(fades),
        csi.gius(fades.users, 1, relay_snr=fades.link),
    )
    jax.tree.map(np.testing.assert_array_equal, ours, theirs)


def test_one_tolerance_schedules_and_one_rechecks():
    net = System(Users([1.0], 1.0))
    for snr, scheduled, passes in (
        (1, True, True),
        (1 - 8e-6, False, True),
        (1 - 3e-5, False, False),
    ):
        by_search = net.replace(receiver=sic.Receiver()).schedule([snr])
        assert csi.gius([snr], 1).num_scheduled == by_search.num_scheduled == scheduled
        assert sic.goodput([snr], 1) == net.decode([snr]).goodput == passes


@pytest.mark.parametrize(
    "law", [channel.Nakagami(0.6), channel.Nakagami(3), channel.Rician(4), channel.AVERAGE]
)
@pytest.mark.slow
def test_ageing_keeps_the_law(law):
    fades = System(Users([1.0], 1, fading=law, correlation=0.7)).sample(KEY, 100_000)
    old, new = fades.reported[:, 0], fades.users[:, 0]
    assert stats.kstest(new, lambda x: law.cdf(np.float32(x) * law.mean)).pvalue > 1e-3
    if isinstance(law, channel.Nakagami):
        assert np.corrcoef(old, new)[0, 1] == pytest.approx(0.49, abs=0.015)


@pytest.mark.usefixtures("float64")
def test_a_gradient_is_a_system_of_slopes():
    net = LINKED.replace(mean_snr=np.float64(MEANS), receiver=sic.Receiver(0.05), num_relays=2)
    slopes = jax.grad(System.outage)(net)
    steps = {
        "rate": lambda x: net.replace(rate=0.1 + x),
        "power": lambda x: net.replace(power=1000 + x),
        "residual": lambda x: net.replace(receiver=sic.Receiver(0.05 + x)),
    }
    found = slopes.users.rate, slopes.link.power, slopes.relay.receiver.residual
    for slope, moved in zip(found, steps.values(), strict=True):
        above, below = (moved(step).outage() for step in (1e-5, -1e-5))
        np.testing.assert_allclose(slope, (above - below) / 2e-5, 1e-5)


def test_stacked_systems_are_a_batch_and_can_be_mapped():
    nets = [PAPER.replace(rate=rate, mean_snr=MEANS * rate) for rate in (0.5, 1, 2)]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *nets)
    expected = [net.outage() for net in nets]
    assert stacked.shape == (3,)
    np.testing.assert_allclose(
        [stacked.outage(), jax.vmap(System.outage)(stacked)], [expected] * 2, 1e-6
    )


def test_a_new_value_compiles_nothing():
    def answers(x):
        net = PAPER.replace(rate=x, mean_snr=MEANS * x, receiver=sic.Receiver(x / 9))
        fades = net.replace(link=DecodeForward(None, 9 * x)).sample(KEY, 2)
        return net.outage([2, 0]), net.decode(fades), jax.jit(System.user_outage)(net)

    answers(0.5)
    with jax.no_tracing():
        outage = answers(0.7)[0]
    assert outage != answers(0.5)[0]


@pytest.mark.parametrize("net", [LINKED, *WIDE])
def test_it_pickles(net):
    again = pickle.loads(pickle.dumps(net))
    assert repr(again) == repr(net)
    assert jax.tree.structure(again) == jax.tree.structure(net)
    jax.tree.map(np.testing.assert_array_equal, again, net)


def test_it_prints_what_was_stated():
    net = LINKED.replace(decoding="orthogonal", link=DecodeForward(channel.Rician(4), 30))
    assert repr(net.replace(num_blocks=2)) == (
        "System(users=Users(mean_snr=[200, 50, 10], rate=0.1), relay=Relay(decoding='orthogonal'), "
        "link=DecodeForward(fading=Rician(k=4, omega=1), power=30), num_blocks=2)"
    )
    assert "<7×3 array>" in repr(PAPER.replace(mean_snr=np.ones((7, 3))))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", [*ASSUMPTIONS, *MIXES])
@pytest.mark.slow
def test_float32_stays_float32_under_strict_promotion(name):
    def answers(means):
        settings = jax.tree.map(lambda x: np.float32(x) if np.ndim(x) else x, settings_of(name))
        net = build(for_users(settings, 3), means, 0.3)
        fades = net.sample(KEY, 2)
        return net.decode(fades), net.schedule(fades), net.select(2), net.simulate(KEY, trials=9)

    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(answers, MEANS)
    assert {x.dtype.name for x in jax.tree.leaves(shapes)} == {"float32", "int32", "bool"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Users(20, 1), r"mean_snr needs one user or more.*jnp.full"),
        (lambda: Users([20, -3], 1), r"mean_snr must be .*mean_snr\[1\] is -3"),
        (lambda: Users(MEANS, 1, rate_weights=[1, 2]), "rate_weights has shape .* for the 3 users"),
        (lambda: Users(MEANS, 1, correlation=1.5), "correlation must be from -1 to 1"),
        (lambda: Users(MEANS, 1, fading="rician"), "fading must be a distribution such as"),
        (lambda: Users(MEANS, 1, fading=channel.Rician([1, 2])), "fading has shape"),
        (lambda: Users(np.ones((2, 3)), [1, 2, 3]), "mean_snr.*rate|rate.*mean_snr"),
        (lambda: Relay(antennas=0), "antennas"),
        (lambda: Relay(decoding="strongest"), "did you mean 'strongest_first'"),
        (lambda: Relay(receiver=0.05), "receiver must be a sic.Receiver"),
        (lambda: DecodeForward(channel.HEAVY, -1), "power must be"),
        (lambda: System(PAPER.users, LINKED.link), "a link goes third"),
        (lambda: System(PAPER.users, link=channel.HEAVY), "link must be a DecodeForward"),
        (lambda: PAPER.replace(num_satellites=2), "needs a link that fades"),
        (lambda: PAPER.replace(antennas=2), "users and relay both have antennas"),
        (lambda: PAPER.replace(rates=2), "did you mean 'rate'"),
        (lambda: PAPER.replace(num_blocks=2).outage(), "with num_blocks; use estimate_outage"),
        (lambda: PAPER.replace(fading=Uniform(2.0)).outage(), "with this users.fading"),
        (lambda: PAPER.outage([0, 0]), "lists a user twice"),
        (lambda: PAPER.outage([3]), "order must be from -1 to 2"),
        (lambda: PAPER.decode([1.0, 2.0]), r"needs the last axes \(3 users\)"),
        (lambda: PAPER.decode(Fades(MEANS, 9.0)), "link does not fade"),
        (lambda: LINKED.schedule(MEANS), r"give its SNRs too"),
        (lambda: PAPER.replace(relay=Relay(antennas=2)).decode(MEANS), "complex channels"),
        (lambda: PAPER.replace(decoding=lambda s, r, user: user).decode(MEANS), "not an order"),
        (lambda: PAPER.select(4), "only 3 groups"),
    ],
)
def test_a_bad_part_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_a_bad_traced_value_spoils_its_own_element_alone():
    @jax.jit
    def answers(residual):
        net = PAPER.replace(receiver=sic.Receiver(residual))
        return (
            *(net.outage(), net.decode(MEANS).sum_rate, net.schedule(MEANS).sum_rate),
            *(net.sample(KEY).users[:, 0], net.simulate(KEY, trials=99).outage.estimate),
            *(x.select(2, trials=99).outage for x in (net, net.replace(decoding="best_order"))),
        )

    assert np.isnan(answers(jnp.array([0.1, -1, 0.2]))).tolist() == [[False, True, False]] * 7
