import io
import itertools

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from hstc_jax import sweep

LABELS = {"outage": "Outage", "mean_db": "Mean SNR of the weakest user", "rate": "Rate (bit/s/Hz)"}


@pytest.fixture(scope="module")
def results():
    def trial(key, mean_db, rate, spare, fixed):
        gain, needed = jax.random.exponential(key), (2**rate - 1) * 10 ** (-mean_db / 10)
        return {
            name: {
                "outage": -jnp.expm1(-k * needed),
                "simulated_outage": gain < k * needed,
                "gain": k * gain,
            }
            for k, name in enumerate(["a", "$b" + " very long" * 12], start=1)
        }

    study = sweep.Study(trial, labels=LABELS, units={"mean_db": "dB"})
    parameters = {"mean_db": range(0, 70, 10), "rate": [1, 2], "spare": [1, 2, 3], "fixed": [7]}
    histograms = {"gain": {"start": 0, "stop": 9, "bins": 30, "percentiles": 50}}
    scenario = sweep.Scenario(
        study=study, trials=300, baseline="a", histograms=histograms, parameters=parameters
    )
    return sweep.run(scenario, devices=jax.devices()[:1])


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_a_closed_form_is_a_line_and_its_simulation_markers(results):
    one = results.sel(scheduler="a", rate=1, spare=1, fixed=7)
    figure = sweep.plot(one)
    line, points, limits = figure.axes[0].lines
    assert (line.get_marker(), points.get_linestyle()) == ("", "None")
    np.testing.assert_array_equal(line.get_ydata(), one.outage)
    seen = one.simulated_outage > 0
    np.testing.assert_array_equal(points.get_ydata(), one.simulated_outage.where(seen))
    np.testing.assert_array_equal(limits.get_ydata(), one.simulated_outage_high[~seen])
    assert legend_of(figure) == [
        *("a", "Closed form (lines)", "Simulated (markers)", "No outage seen: upper limit")
    ]
    assert "Estimated (lines)" in legend_of(sweep.plot(one.assign(closed_form=0 * one.outage)))
    assert figure.legends[0].legend_handles[0].get_marker() == points.get_marker()
    assert figure.axes[0].get_xlabel() == "Mean SNR of the weakest user (dB)"
    assert figure.axes[0].get_yscale() == "log"


def test_a_few_values_are_overlaid_and_fixed_ones_left_out(results):
    figure = sweep.plot(results)
    assert [panel.get_title() for panel in figure.axes] == [f"spare = {n}" for n in (1, 2, 3)]
    assert legend_of(figure)[2:4] == ["Rate = 1 bit/s/Hz", "Rate = 2 bit/s/Hz"]
    assert len(sweep.plot(results.sel(scheduler="a")).axes) == 1


@pytest.mark.parametrize(
    ("options", "panels", "lines"),
    [
        ({"metric": "gain", "panels": ["rate", "scheduler"]}, 4, 3),
        ({"metric": "gain", "x": "rate", "lines": "mean_db"}, 3, 14),
        ({"metric": "gain_difference", "panels": "rate"}, 2, 3),
        ({"metric": "gain_p50", "x": "scheduler", "lines": ["rate", "spare"]}, 7, 6),
        ({"metric": "gain_cdf", "lines": "rate"}, 12, 4),
    ],
)
@pytest.mark.parametrize("width", ["single", "double"])
@pytest.mark.slow
def test_choices_fit_a_column_and_no_text_overprints(results, options, panels, lines, width):
    results = results.assign_coords(scheduler=["a", "b"]) if "x" in options else results
    figure = sweep.plot(results, width=width, **options)
    assert figure.get_figwidth() == {"single": 3.5, "double": 7.16}[width]
    assert [len(panel.lines) for panel in figure.axes] == [lines] * panels
    figure.draw_without_rendering()
    texts = [
        x for panel in figure.axes for x in (panel.title, panel.xaxis.label, panel.yaxis.label)
    ]
    boxes = [
        x.get_window_extent() for x in (*figure.legends, *texts) if x not in texts or x.get_text()
    ]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(box.x0 >= -1 and box.x1 <= figure.bbox.x1 + 1 for box in boxes)


@matplotlib.rc_context({"pdf.fonttype": 3})
@pytest.mark.slow
def test_no_type_3_font_is_embedded(results):
    def pdf_of(figure):
        file = io.BytesIO()
        figure.savefig(file, format="pdf")
        return file.getvalue()

    one, plain = results.sel(rate=1, spare=1), Figure()
    sweep.plot(one, ax=plain.subplots())
    assert b"/Type3" in pdf_of(plain)
    ours = pdf_of(sweep.plot(one))
    assert (b"/Type3" in ours, b"/FontFile2" in ours) == (False, True)
    with PdfPages(book := io.BytesIO()) as pages:
        pages.savefig(sweep.plot(one))
    assert b"/Type3" in book.getvalue()  # by the user's settings throughout, not half by ours


def test_it_shows_in_a_notebook_and_draws_on_given_axes(results):
    assert sweep.plot(results.sel(spare=1))._repr_png_().startswith(b"\x89PNG")
    figure = Figure()
    left, *right = figure.subplots(1, 3)
    assert sweep.plot(results, metric="gain", ax=left) is figure
    sweep.plot(results, metric="gain", panels="rate", ax=right)
    assert [len(panel.lines) for panel in figure.axes] == [12, 6, 6]
    assert left.get_legend() is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "outgae"}, "did you mean 'outage'"),
        ({"x": "snr"}, "x must be an axis"),
        ({"lines": "rate", "panels": "rate"}, "only one of"),
        ({"width": "triple"}, "unknown width"),
        ({"width": 0}, "2 to 30 inches"),
        ({"panels": "spare", "ax": [None, None]}, "each of 3 panels, not 2"),
    ],
)
def test_a_bad_choice_is_named(results, options, message):
    with pytest.raises(ValueError, match=message):
        sweep.plot(results, **options)


def test_a_summary_fits_80_columns_and_loses_no_number(results):
    wide = results.rename({name: name * 6 for name in ("mean_db", "rate", "spare", "fixed")})
    for shown in (results, wide):
        text = sweep.summary(shown)
        assert max(map(len, text.splitlines())) <= 80
        assert all(f"{x:.3e}" in text for x in results.outage.values.reshape(-1, 2)[:40].ravel())
        assert "Outage minus that of a" in text
        assert "gain, percentile 50" in text
        assert text.endswith("... and 2 more grid points")


def test_a_summary_shows_names_as_plain_text(results, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    text = sweep.summary(results.assign_coords(scheduler=["[red]a:smile:", "[/b]\x1b[2J"]))
    assert "[red]a:smile:" in text
    assert r"[/b]\x1b[2J" in text
    assert "\x1b" not in text


def test_a_metric_that_is_only_named_like_a_difference_keeps_its_baseline(results):
    one = results.sel(rate=1, spare=1)[["gain", "trials"]].rename(gain="phase_difference")
    assert len(sweep.plot(one).axes[0].lines) == 2
    assert all(f"{x:.3f}" in sweep.summary(one) for x in one.phase_difference.values.ravel())


def test_the_closed_form_of_rare_events_gets_a_log_axis_by_any_name(results):
    renamed = results.rename({name: name.replace("outage", "ber") for name in results})
    assert sweep.plot(renamed, metric="ber").axes[0].get_yscale() == "log"
    assert sweep.plot(renamed, metric="gain").axes[0].get_yscale() == "linear"
