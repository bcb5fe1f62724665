"""A system is an ordinary pytree: JAX and its libraries can take it apart and put it together."""

import dataclasses
import pickle
from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

from hstc_jax import channel, learn, link, sic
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

KEY, MEANS = jax.random.key(0), [200, 50, 10]
LINKED = System(Users(MEANS, 0.1), link=DecodeForward(channel.HEAVY, 1000))
slow = pytest.mark.slow


def stacked(*trees):
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


def rebuilt(part):
    """By its constructor, from the fields that it shows, and theirs in turn."""
    if isinstance(part, BestPath):
        return BestPath(*map(rebuilt, part.paths))
    fields = {x.name: getattr(part, x.name) for x in dataclasses.fields(part)}
    return type(part)(**fields | ({"users": part.users.replace()} if "users" in fields else {}))


def random_system(seed, rate=0.25, *, at_the_ends=True):
    """It has a closed form, and each number is a whole one, a float, an array or a batch of two."""
    rng = np.random.default_rng(seed)

    def number(low, high, ends=(), users=False):
        choices = [float(rng.uniform(low, high)), np.array(rng.uniform(low, high))]
        choices += [rng.uniform(low, high, (2, 1) if users else 2), *ends * at_the_ends]
        return choices[rng.integers(len(choices))]

    def sometimes(**fields):
        return {name: x for name, x in fields.items() if rng.random() < 0.6}

    law = [
        channel.Rician(number(1, 5, (0, 3))),
        channel.Nakagami(number(1, 3, (1, 2))),
        channel.ShadowedRician(0.1, number(1, 9, (4,)), number(0.5, 1, (1,))),
    ][rng.integers(3)]
    flaws = sometimes(distortion=number(0.01, 0.1, (0, 0.0)))
    kind = rng.integers(4)
    if kind < 2:
        onward = AmplifyForward(law, number(99, 999, (500,)), fixed_gain=bool(kind), **flaws)
    else:
        onward = DecodeForward(law, number(99, 999, (500,)), **flaws)
    receiver = sic.Receiver(*(number(0.001, 0.01, (0,)) for _ in range(3)))
    others = Interference([2, 1], fading=channel.Rician(number(1, 5, (3,), users=True)))
    relay = Relay(**sometimes(receiver=receiver, interference=others))
    users = Users(MEANS, rate, **sometimes(rate_weights=[1, 2, 1]))
    net = System(users, relay, onward, **sometimes(time_share=number(0.5, 0.9, (1, 1.0))))
    return BestPath(net, System(users.replace(mean_snr=[9, 4, 2]))) if kind == 3 else net


def first_path(net):
    return net.paths[0]


@pytest.mark.parametrize(
    ("seed", "double"),
    [(2, False), (2, True), *(pytest.param(x, x % 2 == 1, marks=slow) for x in (0, 3, 4, 5, 6))],
)
def test_a_random_system_keeps_its_answers_through_pytree_operations(seed, double):
    rates = 0.25, 0.125
    with jax.enable_x64(double):
        nets = [random_system(seed, rate) for rate in rates]
        expected = np.stack([net.outage() for net in nets])
        assert expected.dtype == (np.float64 if double else np.float32)
        assert 0 < expected.min() < expected.max() < 1

        def same(net, wanted=expected):
            assert net.shape == wanted.shape
            np.testing.assert_allclose(net.outage(), wanted, 1e-9 if double else 1e-4)

        def of_rate(rate):
            return nets[0].replace(rate=rate)

        def carried(net, rate):
            return (net.replace(rate=rate),) * 2

        batches = [
            stacked(*nets),
            jax.vmap(of_rate)(jnp.array(rates)),
            jax.lax.scan(carried, nets[0], jnp.array(rates))[1],
        ]
        for batch in batches:
            same(batch)
            same(batch.replace(num_relays=1))
            same(batch.replace(rate=first_path(batch).users.rate[::-1]), expected[::-1])
            same(rebuilt(batch))
            same(jax.jit(rebuilt)(batch))
            same(pickle.loads(pickle.dumps(batch)))
            same(jax.tree.map(lambda x: x[1], batch), expected[1])

        blank = jax.tree.map(np.ones_like, nets[1])
        stored = serialization.to_bytes(jax.tree.leaves(nets[0]))
        leaves, structure = jax.tree.flatten(blank)
        same(structure.unflatten(serialization.from_bytes(leaves, stored)), expected[0])

        adam, still = optax.adam(0.1), jax.tree.map(jnp.zeros_like, nets[0])
        same(optax.apply_updates(nets[0], adam.update(still, adam.init(nets[0]))[0]), expected[0])


@slow
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("seed", range(4))
def test_every_leaf_of_a_random_gradient_agrees_with_finite_differences(seed):
    net = random_system(seed, at_the_ends=False)
    if isinstance(net, BestPath):  # its paths' targets cannot move apart
        net = net.paths[0]
    values, rebuild = jax.flatten_util.ravel_pytree(net)
    total = jax.jit(lambda net: net.outage().sum())
    found = jax.flatten_util.ravel_pytree(jax.grad(total)(net))[0] * values
    steps = 1e-4 * np.diag(values)
    differences = [(total(rebuild(values + x)) - total(rebuild(values - x))) / 2e-4 for x in steps]
    np.testing.assert_allclose(found, differences, 1e-5, 1e-8)


def test_no_structure_depends_on_a_value():
    def made(x):
        relay = Relay(antennas=2, antenna_correlation=1 - x, receiver=sic.Receiver(1 - x))
        onward = DecodeForward(channel.Rician(x, x), x, distortion=1 - x)
        net = System(Users([x], x, correlation=x), relay, onward, time_share=x)
        budget = link.Budget(frequency_ghz=x, eirp_dbw=x, g_over_t_db=x, bandwidth_mhz=x)
        return net, budget, learn.Env(net), learn.StaleEnv(2, x, x, x), learn.FairEnv([x], x)

    for one in (1, 1.0, np.float32(1), np.int64(1), jnp.array(1), True):
        assert jax.tree.structure(made(one)) == jax.tree.structure(made(0.5))
        assert all(jnp.result_type(x) == np.float32 for x in jax.tree.leaves(made(one)))


def test_a_number_that_was_stated_has_its_slope_and_one_left_out_has_none():
    slopes = jax.grad(System.outage)(LINKED)
    assert slopes.time_share is slopes.link.distortion is slopes.relay.antenna_correlation is None
    slopes = jax.grad(System.outage)(LINKED.replace(time_share=1, distortion=0))
    assert slopes.time_share == pytest.approx(-0.0464, abs=5e-5)
    assert slopes.link.distortion == pytest.approx(4.0e-4, abs=5e-6)


def test_a_stated_zero_keeps_its_closed_form():
    white = System(Users(MEANS, 1), Relay(antennas=3, detector="zero_forcing"))
    stated, traced = white.replace(antenna_correlation=0), jax.jit(System.outage)
    np.testing.assert_allclose([stated.outage(), traced(stated)], white.outage(), 1e-6)
    mixed = white.replace(antenna_correlation=[0, 0.5])
    assert np.isnan(traced(mixed)).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"no closed form with relay\.antenna_correlation"):
        mixed.outage()


@pytest.mark.parametrize(
    ("make", "use"),
    [
        (channel.Rician, lambda law: law.cdf(0.5)),
        (channel.Nakagami, lambda law: law.cdf(0.5)),
        (lambda x: channel.Rician([x, x]).combined(2), lambda law: law.mean.sum()),
        (lambda x: sic.Receiver(x - x), lambda flaws: sic.sinr([9.0, 3.0], receiver=flaws)[1]),
        (
            lambda x: link.Budget(frequency_ghz=x, eirp_dbw=x, g_over_t_db=x, bandwidth_mhz=x),
            lambda budget: budget.snr_db(600),
        ),
    ],
)
def test_whole_numbers_have_the_slopes_of_floats(make, use):
    whole, real = (jax.tree.leaves(jax.grad(use)(make(x))) for x in (3, 3.0))
    jax.tree.map(np.testing.assert_array_equal, whole, real)
    assert any(np.any(x) for x in whole)


@pytest.mark.usefixtures("float64")
def test_plain_numbers_in_float64():
    net = System(Users([20.0, 5.0], 0.1))
    np.testing.assert_allclose(net.decode([9.0, 3.0]).rate, [np.log2(13 / 4), 2], 1e-14)
    assert net.schedule([9.0, 3.0]).sum_rate == pytest.approx(np.log2(13), rel=1e-14)
    wide = net.replace(link=AmplifyForward(None, 9, distortion=0.1), time_share=0.5, residual=0.1)
    found = wide.decode([9, 3]), wide.sample(KEY), wide.simulate(KEY, trials=9).outage.estimate
    assert {x.dtype.name for x in jax.tree.leaves(found)} == {"float64", "int32", "bool"}


def test_a_mapped_system_can_be_rebuilt_in_any_way():
    def of_rate(rate):
        onward = DecodeForward(channel.Rician(20 * rate), [10, 1000])
        return System(Users(MEANS, rate), link=onward, time_share=1 - rate)

    net = jax.vmap(of_rate)(jnp.array([0.1, 0.5]))
    expected, users = np.stack([of_rate(x).outage() for x in (0.1, 0.5)]), net.users
    onward, share = net.link, {"time_share": net.time_share}
    for again in (
        dataclasses.replace(net, num_relays=1),
        net.replace(power=[10, 1000]),
        LINKED.replace(users=users, link=onward, **share),
        net.replace(users=users.replace(rate=users.rate * 1)),
        System(Users(users.mean_snr, users.rate), link=onward, **share),
        System(users, link=DecodeForward(onward.fading, onward.power), **share),
        jax.jit(lambda *parts: System(*parts, **share))(users, net.relay, onward),
        jax.tree.map(lambda x: x[0], stacked(net, net)).replace(num_blocks=1),
        jax.lax.scan(lambda x, _: (x.replace(rate=x.users.rate * 1), None), net, length=2)[0],
        net.replace(link=onward.replace(fading=onward.fading.replace(omega=1))),  # one stays plain
        jax.tree.map_with_path(lambda at, x: 1.0 if at[-1].name == "omega" else x, net),
    ):
        np.testing.assert_allclose(again.outage(), expected, 1e-5)
    np.testing.assert_allclose(BestPath(net, net).outage(), expected**2, 1e-5)
    np.testing.assert_allclose(stacked(net, net).replace().outage(), [expected] * 2, 1e-5)


def test_an_array_that_may_have_either_axis_of_a_mapped_system_is_refused():
    rates, direct = jnp.array([0.1, 0.5]), System(Users([9, 4, 2], 0.1))
    two_powers = LINKED.replace(power=[10, 1000])
    net, mapped_apart = (
        jax.vmap(lambda rate, x=x: x.replace(rate=rate))(rates) for x in (two_powers, direct)
    )
    for use in (
        lambda: net.replace(residual=rates / 10),
        lambda: net.replace(time_share=[0.5, 1]),
        lambda: System(mapped_apart.users, link=jax.vmap(lambda _: two_powers.link)(rates)),
        lambda: BestPath(net, mapped_apart),
        lambda: BestPath(mapped_apart, mapped_apart, net),
    ):
        with pytest.raises(ValueError, match=r"may be the axes \(2,\) that vmap or stacking added"):
            use()
    expected = [two_powers.replace(rate=x, residual=x / 10).outage() for x in rates]
    np.testing.assert_allclose(net.replace(residual=rates[:, None] / 10).outage(), expected, 1e-5)


def test_a_jacobian_has_the_shapes_of_its_results_and_fields():
    net = LINKED.replace(power=[10, 1000])
    slopes = jax.jacfwd(System.outage)(net)
    assert (slopes.users.rate.shape, slopes.link.power.shape) == ((2,), (2, 2))
    assert jax.tree.structure(slopes) == jax.tree.structure(net)


def test_a_system_keeps_its_own_copy_of_an_array():
    means = np.array([200.0, 50.0])
    users, law = Users(means, 1), channel.Rician(means)
    means[0] = -1
    assert users.mean_snr[0] == law.k[0] == 200


def test_replace_finds_the_one_part_that_has_a_field():
    flawed = LINKED.replace(residual=0.05)
    assert flawed.relay.receiver == sic.Receiver(0.05)
    assert flawed.replace(estimation_error=0.1).relay.receiver == sic.Receiver(0.05, 0, 0.1)
    assert LINKED.replace(distortion=0.5).link.distortion == 0.5
    assert flawed.replace(link=None, distortion=0.5).relay.receiver == sic.Receiver(0.05, 0.5)
    both = LINKED.replace(receiver=sic.Receiver(0.2), estimation_error=0.1)
    assert both.relay.receiver == sic.Receiver(0.2, 0, 0.1)
    with pytest.raises(ValueError, match="link and receiver both have distortion; say whose"):
        flawed.replace(distortion=0.5)
    with pytest.raises(ValueError, match=r"relay must be a system\.Relay"):
        LINKED.replace(relay=2, residual=0.1)
    assert learn.Env(LINKED).replace(residual=0.05).net.relay.receiver == sic.Receiver(0.05)


def test_replace_changes_the_paths_that_have_the_field():
    direct = System(Users([9, 4, 2], 0.1))
    relayed, still = BestPath(LINKED, direct).replace(power=5, distortion=0.5).paths
    assert (relayed.link.power, relayed.link.distortion, repr(still)) == (5, 0.5, repr(direct))
    paths = BestPath(LINKED, direct.replace(residual=0.2)).replace(residual=0.1).paths
    assert [x.relay.receiver for x in paths] == [sic.Receiver(0.1)] * 2
    with pytest.raises(ValueError, match="link and receiver both have distortion"):
        BestPath(LINKED, direct.replace(residual=0.2)).replace(distortion=0.5)
    with pytest.raises(ValueError, match="unknown field 'power'"):
        BestPath(direct, direct).replace(power=5)


def test_fades_and_distributions_have_replace():
    assert vars(Fades(1, 2).replace(link=3, reported=4)) == vars(Fades(1, 3, 4))
    assert channel.Rician(3, 2).replace(k=4) == channel.Rician(4, 2)
    with pytest.raises(ValueError, match="did you mean 'link'"):
        Fades(1).replace(links=3)
    with pytest.raises(ValueError, match="k must be finite and not negative"):
        channel.Rician(3).replace(k=-1)


@pytest.mark.parametrize(
    "env", [learn.SlotEnv(3, 1, 20), learn.FairEnv(MEANS, 1), learn.Env(LINKED)], ids=repr
)
def test_an_environment_and_its_state_go_through_a_checkpoint(env):
    saved = env, env.step(KEY, env.reset(KEY)[1], 0)[1]
    leaves, structure = jax.tree.flatten((env.replace(rate=3), env.reset(jax.random.key(1))[1]))
    stored = serialization.to_bytes(jax.tree.leaves(saved))
    again, state = structure.unflatten(serialization.from_bytes(leaves, stored))
    jax.tree.map(
        np.testing.assert_array_equal, again.step(KEY, state, 1), env.step(KEY, saved[1], 1)
    )


class Gamma(NamedTuple):
    """`shape` is what its field is called by SciPy's users, and is no array's."""

    shape: float

    def sample(self, key, shape):
        return jax.random.gamma(key, jnp.broadcast_to(self.shape, shape))

    def cdf(self, x):
        return jax.scipy.special.gammainc(jnp.broadcast_to(self.shape, x.shape), x)


class OnlyASampler:
    def __init__(self, shape, **more):
        vars(self).update(more, sample=Gamma(shape).sample)


M = np.float32([0.7, 4, 2])


@slow
@pytest.mark.parametrize(
    ("law", "fields", "order"),
    [
        (Gamma(M), {"relay": Relay(antennas=2)}, None),
        (OnlyASampler(M, mean=M), {}, [[2, 1], [0, -1]]),
    ],
)
def test_your_own_law_may_have_a_parameter_for_each_user(law, fields, order):
    own, ours = (
        System(Users([9, 30, 4], 0.6, fading=x), **fields) for x in (law, channel.Nakagami(M))
    )
    found, expected = (
        x.simulate(KEY, trials=20_000, order=order).user_outage.estimate for x in (own, ours)
    )
    np.testing.assert_array_less(abs(found - expected), 4.5 * np.sqrt(expected / 1e4) + 1e-4)


@slow
def test_a_law_for_each_user_is_estimated_selected_and_differentiated():
    own, ours = (
        System(Users([30, 30, 30], 0.3, fading=x)) for x in (Gamma(M), channel.Nakagami(M))
    )
    chosen, rare = own.select(1), channel.Nakagami(4).cdf((2**0.3 - 1) / 30)
    assert (chosen.order.tolist(), chosen.outage) == ([1], pytest.approx(float(rare), rel=1e-3))
    found, expected = (
        x.estimate_outage(KEY, trials=9000, order=[[2, 0], [0, 1]]) for x in (own, ours)
    )
    error = 4 * np.hypot(found.stderr, expected.stderr)
    np.testing.assert_array_less(abs(found.estimate - expected.estimate), error)

    def in_turns(net):
        return net.replace(decoding="orthogonal").outage([2, 0])

    (outage, slopes), (exact, exact_slopes) = map(jax.value_and_grad(in_turns), (own, ours))
    np.testing.assert_allclose(outage, exact, 1e-3)
    np.testing.assert_allclose(slopes.users.fading.shape, exact_slopes.users.fading.m, 2e-2, 1e-7)


@slow
def test_interferers_may_have_your_own_law_with_a_parameter_each():
    others = Interference([1, 1, 1], fading=Gamma(M))
    drawn = System(Users([9], 1), Relay(interference=others)).sample(KEY, 20_000).interference
    np.testing.assert_allclose(drawn.var(0), 1 / M, 0.1)


def test_a_batch_of_your_own_laws_is_never_taken_for_the_users():
    nets = stacked(*(System(Users(MEANS, 1, fading=Gamma(x))) for x in M))
    for use in (lambda: nets.sample(KEY), lambda: nets.replace(num_blocks=2)):
        with pytest.raises(ValueError, match=r"fading is an object of your own.*jax\.vmap"):
            use()
    assert jax.eval_shape(jax.vmap(lambda net: net.sample(KEY)), nets).users.shape == (3, 3)
    with pytest.raises(ValueError, match="must be JAX code for one distribution"):
        DecodeForward(Gamma(M), 9)


def test_a_law_with_only_a_sampler_is_asked_for_its_mean():
    with pytest.raises(ValueError, match="or have a mean, or a cdf to find it from"):
        Users(MEANS, 1, fading=OnlyASampler(2.0))
    assert Users(MEANS, 1, fading=OnlyASampler(2.0, mean=2.0)).shape == ()
