import codecs
import math

import pytest

from hstc_jax.sweep import Scenario

SUM_RATE = {"num_users": 4, "rate": 1, "mean_snr": 20}
OUTAGE = {"num_groups": 4, "max_mean_snr": 200, "num_scheduled": 2, "rate": 1}
JOINED = {"together": ["rate", "mean_snr"]}
TEXT = "# Zoë's\ntrials = 1e3\n[parameters]\nnum_users = 4\nrate = [1, 2]\nmean_snr = 20\n"


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"start": 0.1, "stop": 0.4, "count": 4}, (0.1, 0.2, 0.3, 0.4)),
        ({"start": 0.1, "stop": 0.3, "step": 0.1}, (0.1, 0.2, 0.3)),
        ({"start": 0.01, "stop": 1, "count": 3, "spacing": "log"}, (0.01, 0.1, 1)),
        (range(1, 3), (1, 2)),
    ],
)
def test_ranges_give_the_values_that_people_would_type(given, values):
    assert Scenario(parameters=SUM_RATE | {"rate": given}).parameters["rate"] == values


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
    ],
)
def test_files_as_editors_save_them(tmp_path, data):
    (tmp_path / "s.toml").write_bytes(data)
    expected = Scenario(trials=1000, parameters=SUM_RATE | {"rate": [1, 2]})
    assert Scenario.from_file(tmp_path / "s.toml") == expected


def test_included_files_add_keys_and_never_replace_them(tmp_path):
    (tmp_path / "s.toml").write_text('include = ["more.toml"]\n' + TEXT, "utf-8")
    (tmp_path / "more.toml").write_text("seed = 5\n[parameters]\nrelay_snr = 9\n")
    scenario = Scenario.from_file(tmp_path / "s.toml")
    assert (scenario.seed, scenario.parameters["relay_snr"]) == (5, 9)
    (tmp_path / "more.toml").write_text("[parameters]\nrate = 9\n")
    with pytest.raises(ValueError, match=r"more\.toml: rate is set twice"):
        Scenario.from_file(tmp_path / "s.toml")


def sum_rate(**changes):
    return {"parameters": SUM_RATE | changes}


def histogram(**changes):
    return sum_rate() | {"histograms": {"sum_rate": {"start": 0, "stop": 9} | changes}}


def outage(**changes):
    return {"study": "outage", "parameters": OUTAGE | changes}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (sum_rate(mean_snr=math.nan), "mean_snr must be a number, but it is nan"),
        (sum_rate(mean_snr=-3), "mean_snr_db is in dB"),
        (sum_rate(mean_snr=math.inf), "mean_snr must be positive and finite"),
        (sum_rate(rate=[1, 0]), "rate must be positive"),
        (sum_rate(rate="fast"), "rate must be a number"),
        (sum_rate(rate=[1, 1]), "lists a value twice"),
        (sum_rate(num_users=2.5), "whole number"),
        (sum_rate(mean_snr_db=3), "only one of mean_snr and mean_snr_db"),
        (sum_rate(num_user=3), "did you mean 'num_users'"),
        (sum_rate(trials=3), "belongs above"),
        (sum_rate(rate=range(1, 1001), mean_snr=range(1, 1001)), "1,000,000 points.*limit"),
        (sum_rate() | {"trails": 5}, "did you mean 'trials'"),
        (sum_rate() | {"trials": 0}, "trials must be from 1"),
        (sum_rate() | {"schedulers": ["guis"]}, "did you mean 'gius'"),
        (sum_rate() | {"user_gains_db": [0, 1]}, "lists 2 users"),
        (sum_rate() | {"stop": {"relativ": 0.1}}, "did you mean 'relative'"),
        (sum_rate() | {"stop": {"min_trials": 9}}, "needs absolute or relative"),
        (sum_rate() | {"histograms": {"sum_rate": {"stop": 9}}}, "sum_rate.start: field required"),
        (sum_rate(relay_snr=9, relay_power=9), "only one of relay_snr and relay_power"),
        (sum_rate(shadowing="heavy"), "needs relay_power"),
        (sum_rate(rate=[1, 2], mean_snr=[1, 2, 3]) | JOINED, "together, but have 2 and 3 values"),
        (sum_rate(rate=[1, 2]) | JOINED, "mean_snr has a single value"),
        (sum_rate(rate=[1, 1], mean_snr=[1, 2]) | JOINED, "without repeats first"),
        (sum_rate() | {"together": ["rat", "mean_snr"]}, "did you mean 'rate'"),
        (sum_rate() | {"together": "rate"}, "two parameters or more"),
        (histogram(bins=10**6), "bins must be from 1 to 10,000"),
        (histogram(start=9), "start below stop"),
        (histogram(spacing="log"), "above 0 for log"),
        (histogram(percentiles=[100]), "between 0 and 100"),
        (histogram(bin=5), "did you mean 'bins'"),
        (sum_rate() | {"code": "mine.py"}, "cannot load code"),
        (sum_rate() | {"schedulers": ["mine"]}, "--code"),
        (sum_rate() | {"schedulers": [lambda snr, rate: snr]}, "without a name"),
        (sum_rate() | {"study": math.sqrt}, r"use sweep.Study\(sqrt\)"),
        (outage(user_power=0), "user_power_db is in dB"),
        (outage(num_scheduled=5), "only 4 groups"),
        (outage(relay_power=10), "needs shadowing or elevation or b0"),
        (outage(shadowing="heavy"), "needs relay_power"),
        (outage(relay_power=10, b0=1, m=1), "needs shadowing or elevation or omega"),
        (outage(relay_power=10, b0=1, m=0, omega=1), "m must be positive"),
        (outage(relay_power=10, elevation=10), "20 to 80"),
        (outage(relay_power=10, shadowing="hevy"), "did you mean 'heavy'"),
        (outage() | {"group_mean_snr": [1, 2]}, "only one of num_groups and group_mean_snr"),
        (outage(num_groups=40, num_scheduled=10) | {"schedulers": ["exhaustive"]}, "use optimal"),
    ],
)
def test_a_bad_scenario_gets_one_line_that_names_the_cause(keys, message):
    with pytest.raises(ValueError, match=message) as caught:
        Scenario(**keys)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 100_000, "a = " + "{b=" * 100_000, "a." * 100_000 + "a = 1"],
    ids=["lists", "tables", "keys"],
)
def test_deep_nesting_names_the_file_and_the_limit(tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(ValueError, match=r"deep\.toml: .* nested 20 deep at most"):
        Scenario.from_file(tmp_path / "deep.toml")


def test_brackets_in_comments_and_text_are_not_nesting(tmp_path):
    many = "[." * 50
    for text in (f'"\\"{many}"', f"'{many}'", f'"""\n"{many}"""', f"'''\n'{many}'''"):
        (tmp_path / "s.toml").write_text(f"# it's {many}\nstudy = {text}\n")
        with pytest.raises(ValueError, match="unknown study"):
            Scenario.from_file(tmp_path / "s.toml")
