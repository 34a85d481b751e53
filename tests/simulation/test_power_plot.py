"""The power plot draws the table's numbers."""

import numpy as np
import pytest

from pywrtest.simulation import Design, plot_power, run_study

plt = pytest.importorskip("matplotlib.pyplot", reason="needs the plot extra")


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def study(cells, tests=("one", "two"), **options):
    designs = [Design(name, lambda rng: 0, **labels) for name, labels in cells]
    tests = dict.fromkeys(tests, lambda _, rng: rng.uniform() ** 4)
    return run_study(designs, tests, n_rep=20, rng=1, **options)


def test_each_panel_has_a_sorted_line_with_error_bars_for_each_test():
    table = study([(name, {"a": a, "n": 9}) for name in "AB" for a in (0.5, 0, 1)])
    figure = plot_power(table)
    assert [axes.get_title() for axes in figure.axes] == ["A", "B"]
    rows = table.query("design == 'B' and test == 'two'").sort_values("a")
    line, _, (bars,) = figure.axes[1].containers[1]
    np.testing.assert_allclose(line.get_xydata(), rows[["a", "rejection_rate"]])
    np.testing.assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 4 * rows.mc_se)


def test_labels_that_move_together_share_the_axis():
    table = study([("A", {"n": n, "p": p}) for n, p in [(200, 14), (100, 2), (100, 4)]])
    (axes,) = plot_power(table).axes
    ticks = dict(zip(axes.get_xticks(), axes.get_xticklabels(), strict=True))
    assert [ticks[i].get_text() for i in range(3)] == ["2\n100", "4\n100", "14\n200"]


def test_levels_make_panels_or_the_axis():
    table = study([("A", {}), ("B", {"n": 3})], level=[0.05, 0.1])
    assert [axes.get_title() for axes in plot_power(table).axes] == ["level = 0.05", "level = 0.1"]
    assert [axes.get_title() for axes in plot_power(table, "level").axes] == ["A", "B, n = 3"]


def test_users_text_is_not_mathematics():
    text = r"_$\oops$"
    cells = [(text + name, {text: text + value}) for name in "AB" for value in "CD"]
    figure = plot_power(study(cells, tests=[text]))
    figure.canvas.draw()
    assert figure.legends[0].get_texts()[0].get_text() == r"_\$\oops\$"


def test_bad_tables_are_refused():
    table = study([("A", {"n": 1})])
    with pytest.raises(ValueError, match="x must be one of"):
        plot_power(table, "a")
    with pytest.raises(ValueError, match="rows from run_study"):
        plot_power(table.iloc[:0])
    with pytest.raises(ValueError, match="two rows"):
        plot_power(table.iloc[[0, 0]])
