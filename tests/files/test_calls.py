"""What the commands compute, as library calls. Their own tests check the numbers further."""

import numpy as np
import pytest

from hstc_jax import channel, files
from tests.files.tables import written
from tests.oracles import outage as oracle


def test_slots_as_an_array_and_scheduled():
    slots = files.read_slots(written("slot,user,snr\n1,a,14\n1,b,1\n2,b,3\n"))
    assert slots.to_array().tolist() == [[14, 1], [0, 3]]
    trace = files.schedule(slots, 1)
    np.testing.assert_allclose(trace.slots.sum_rate, [4, 2])
    assert trace.users.user.tolist() == ["a", "b", "b"]
    with pytest.raises(ValueError, match="did you mean 'gius'"):
        files.schedule(slots, 1, scheduler="guis")


def test_no_upper_bound_passes_what_all_the_users_can_carry():
    snr = np.random.default_rng(0).exponential(np.geomspace(1e-3, 1e3, 30)[:, None], (30, 4))
    np.save("snr.npy", snr)
    slots, of_everyone = files.read_slots("snr.npy"), np.log2(1 + snr.sum(1))
    for rate, relay_snr in ((1e-4, np.inf), (0.3, np.inf), (2.0, 50.0)):
        found = files.schedule(slots, rate, relay_snr=relay_snr).slots
        assert (found.sum_rate <= found.upper_bound).all()
        ceiling = np.minimum(of_everyone, np.log2(1 + relay_snr))
        assert (found.upper_bound <= ceiling * (1 + 1e-12)).all()


@pytest.mark.slow
def test_samples_fitted_saved_and_selected_from(tmp_path):
    samples = files.read_samples(written("user,snr\na,50\na,150\nb,4\nb,16\n"))
    files.fit(samples).save(tmp_path / "fit")
    groups = files.read_groups(tmp_path / "fit" / "fit.csv")
    np.testing.assert_allclose(groups.mean_snr, [100, 10])
    answer = files.select(groups, 0.1, num_scheduled=2)
    assert answer["outage"] == pytest.approx(oracle.least_outage([100, 10], 0.1, 2), rel=1e-9)
    with pytest.raises(ValueError, match="one of num_scheduled and max_outage"):
        files.select(groups, 0.1)


def test_a_link():
    link = files.read_link(written("b0,m,omega\n0.126,10.1,0.835\n"))
    assert link == channel.AVERAGE
