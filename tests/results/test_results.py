"""Results: their fields, text, plots, and the progress bar."""

import copy
import io
import pickle
import signal
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import pywrtest as wr
from pywrtest.models.least_squares._null import NullModel
from pywrtest.resampling import _bootstrap

LABELS = ["<b>x</b> & <i", r"$\notacommand{$", "cost_$ in $_^ 100%"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def words(result):
    return " ".join(str(result).split())


def test_a_result_is_immutable_even_after_pickling_or_copying(run, frame):
    result = run("y ~ x + z", frame)
    for other in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert (str(other), other.pvalue) == (str(result), result.pvalue)
        with pytest.raises(AttributeError):
            other.pvalue = 0
        for values in (other.params, other.theta, other.null_distribution):
            assert values is None or not values.flags.writeable


def test_a_result_pickles_though_its_model_cannot(frame):
    model = wr.nonlinear_model(lambda x, b: b[0] + b[1] * x, frame.x, frame.y, start=[0, 0])
    result = wr.cvm_test(model, n_boot=19, rng=0)
    assert_array_equal(
        pickle.loads(pickle.dumps(result)).null_distribution, result.null_distribution
    )


def test_a_bootstrap_pvalue_and_its_error(resample, frame):
    result = resample("y ~ x + z", frame, n_boot=99)
    assert result.null_distribution.shape == (99,)
    assert result.pvalue == (1 + np.sum(result.null_distribution >= result.statistic)) / 100
    error = np.sqrt(result.pvalue * (1 - result.pvalue) / 99)
    assert f"Monte Carlo error {error:.2g}" in words(result)


def test_an_analytic_pvalue_has_no_draws(frame):
    result = wr.tcvm_test("y ~ x + z", frame)
    assert result.null_distribution is None
    assert result.monte_carlo_error is None
    assert "Monte Carlo" not in words(result)


def test_the_text_gives_the_hypotheses_and_what_was_dropped(run, gappy):
    result = run("y ~ x + I(2 * x)", gappy, variance="~ z")
    for part in (
        result.method,
        "the mean has the form of the model",
        result.alternative,
        result.variant,
        f"p-value {result.pvalue:.3g}",
        "57 (3 dropped",
        f"z = {result.theta[1]:.4g}",
        "Aliased I(2 * x)",
    ):
        assert part in words(result)
    assert max(map(len, str(result).splitlines())) <= 88


def test_a_test_of_the_variance_says_what_it_supposes(frame):
    text = words(wr.tcvm_test("y ~ x", frame, target="variance", variance="~ z"))
    assert "the variance is log-linear in z (supposing that the mean is right)" in text


def curved(frame, label):
    data = frame.assign(y=frame.y + 3 * frame.x**2).rename(columns={"x": label})
    return f"y ~ z + `{label}`", data


@pytest.mark.parametrize("label", LABELS)
def test_column_names_stay_text_in_html(run, frame, label):
    table = ElementTree.fromstring(run(*curved(frame, label))._repr_html_())
    assert {element.tag for element in table.find("tr").iter()} == {"tr", "th", "td"}
    assert f"y ~ z + `{label}`" in [cell.text for cell in table.iter("td")]


@pytest.mark.parametrize("run", ["spec_test", "cvm_test"], indirect=True)
@pytest.mark.parametrize("label", LABELS[1:])
def test_plots_render_whatever_the_column_names(run, frame, label):
    figure, picture = np.ravel(run(*curved(frame, label)).plot())[0].figure, io.BytesIO()
    figure.savefig(picture, format="png", dpi=30)
    assert picture.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize("run", ["cvm_test", "tcvm_test"], indirect=True)
def test_the_plot_draws_the_observed_process_among_null_paths(run, frame):
    result, ax = run("y ~ x + z", frame), plt.subplots()[1]
    assert result.plot(ax) is ax
    *null_paths, observed = ax.lines
    assert len(null_paths) >= 39
    levels, process = observed.get_data()
    assert np.mean(process**2) / levels[-1] == pytest.approx(result.statistic)


def test_a_statistic_without_a_process_is_drawn_among_its_draws(frame):
    result = wr.zheng_test("y ~ x + z", frame, n_boot=99, rng=0)
    ax = result.plot()
    assert sum(bar.get_height() for bar in ax.patches) == 99
    assert ax.lines[0].get_xdata()[0] == result.statistic


def test_a_bar_appears_only_on_request_and_changes_nothing(resample, frame, capsys):
    quiet = [resample("y ~ x + z", frame, progress=progress).pvalue for progress in (None, False)]
    assert capsys.readouterr() == ("", "")
    assert quiet == [resample("y ~ x + z", frame, progress=True).pvalue] * 2
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert not printed.out


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_bootstrap_and_leaves_everything_usable(frame, monkeypatch, n_jobs):
    monkeypatch.setattr(_bootstrap, "_BATCH_ELEMENTS", 600)
    expected = wr.cvm_test("y ~ x", frame, n_boot=99, rng=0, n_jobs=n_jobs).pvalue
    batches, refit = [], NullModel.refit
    tickets = iter(range(10**6))

    def interrupted(null, errors):
        batches.append(len(errors))
        if next(tickets) == 2:
            signal.raise_signal(signal.SIGINT)
        return refit(null, errors)

    monkeypatch.setattr(NullModel, "refit", interrupted)
    # A shell starts its background jobs with this signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threadpool_limits(2):
            before = threadpool_info()
            with pytest.raises(KeyboardInterrupt):
                wr.cvm_test("y ~ x", frame, n_boot=10_000, rng=0, n_jobs=n_jobs)
            assert threadpool_info() == before
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sum(batches) < 500
    assert wr.cvm_test("y ~ x", frame, n_boot=99, rng=0, n_jobs=n_jobs).pvalue == expected
