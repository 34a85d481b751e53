"""The plot of a study's rejection rates."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pywrtest._checks import whole_number
from pywrtest.simulation._design import RESULT_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^Dv<>PX"
_MAX_PANELS = 36


def plot_power(table: pd.DataFrame, x: str | None = None, *, ncols: int | None = None) -> "Figure":
    """Plot rejection rates, a line for each test, with bars of two Monte Carlo standard errors.

    Parameters
    ----------
    table : pandas.DataFrame
        The table that `run_study` returned, or some of its rows.
    x : str, optional
        The column for the horizontal axis: a label, "design" or "level". The default is the label
        with the most values. Labels that it determines, as p determines n in the paper's designs,
        share the axis. Any other labels that vary define the panels.
    ncols : int, optional
        The number of panels in a row; by default up to 4.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, in which a dotted line shows the nominal level.

    Examples
    --------
    >>> from pywrtest.simulation import paper_design, plot_power, run_study
    >>> designs = [paper_design("H11", n=100, p=2, a=a) for a in (0, 0.2, 0.4)]
    >>> figure = plot_power(run_study(designs, "tcvm", n_rep=20, rng=1))
    >>> figure.axes[0].get_xlabel()
    'a'
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib; run `pip install matplotlib`.") from error
    along, across = choose_layout(table, x)
    panels = [table]
    if across:
        panels = [rows for _, rows in table.groupby(across, sort=False, dropna=False)]
    if len(panels) > _MAX_PANELS:
        raise ValueError(f"That is {len(panels)} panels; select some rows, or choose another x.")
    ncols = 4 if ncols is None else whole_number("ncols", ncols, 1, _MAX_PANELS)
    ncols = min(len(panels), ncols)
    nrows = math.ceil(len(panels) / ncols)
    figure = plt.figure(figsize=(1.5 + 3.5 * ncols, 0.4 + 3 * nrows), layout="constrained")
    tests = table["test"].unique().tolist()
    lines: dict[str, Any] = {}
    for i, rows in enumerate(panels):
        axes = figure.add_subplot(nrows, ncols, i + 1)
        lines |= _draw_panel(axes, rows, along, tests)
        axes.set_title(_panel_title(rows, across), fontsize="medium")
        axes.set_ylabel("" if i % ncols else "rejection rate")
    # The labels are set afterwards because a legend drops those that start with an underscore.
    legend = figure.legend(list(lines.values()), ["test"] * len(lines), loc="outside right upper")
    for text, test in zip(legend.get_texts(), lines, strict=True):
        text.set_text(_escape_dollars(test))
    return figure


def choose_layout(table: pd.DataFrame, x: str | None) -> tuple[list[str], list[str]]:
    """Return the columns that go along the horizontal axis, and those that define the panels."""
    needed = {"design", "test", "level", "rejection_rate", "mc_se"}
    if not isinstance(table, pd.DataFrame) or table.empty or not needed <= set(table.columns):
        raise ValueError(f"table must be rows from run_study, with the columns {sorted(needed)}.")
    # Columns that the user has added, after "test", are not labels.
    leading = table.columns[: table.columns.get_loc("test")]
    labels = [name for name in leading if name not in ("design", *RESULT_COLUMNS)]
    counts = table[["design", *labels, "level"]].nunique(dropna=False)
    varying = [name for name in labels if counts[name] > 1]
    if x is None:
        x = max(varying, key=counts.get, default="design")
    elif x not in counts:
        raise ValueError(f"x must be one of {counts.index.tolist()}, not {x!r}.")
    others = [name for name, count in counts.items() if count > 1 and name != x]
    along = [x, *(name for name in others if len(table[[x, name]].drop_duplicates()) == counts[x])]
    across = [name for name in others if name not in along]
    if table.duplicated([*along, *across, "test"]).any():
        raise ValueError("table has two rows for one design, test and level; keep one of them.")
    return along, across


def _draw_panel(
    axes: "Axes", rows: pd.DataFrame, along: list[str], tests: list[str]
) -> dict[str, Any]:
    """Draw the rejection rates of one panel, and return the line of each test for the legend."""
    position, numeric = _set_horizontal_axis(axes, rows, along)
    lines = {}
    for i, test in enumerate(tests):
        chosen = (rows["test"] == test).to_numpy()
        order = position[chosen].argsort()
        cells = rows[chosen].iloc[order]
        if len(cells):
            # Categories are not joined by lines, and the tests' points are placed side by side.
            shift = 0 if numeric else 0.5 * ((i + 0.5) / len(tests) - 0.5)
            lines[test] = axes.errorbar(
                position[chosen][order] + shift,
                cells["rejection_rate"],
                yerr=2 * cells["mc_se"],
                color=f"C{i}",
                marker=_MARKERS[i % len(_MARKERS)],
                markersize=4,
                linestyle="-" if numeric else "none",
                linewidth=1.2,
            )
    if along[0] == "level":
        levels = sorted(position)
        axes.plot(levels, levels, color="grey", linestyle=":")
    else:
        axes.axhline(rows["level"].iloc[0], color="grey", linestyle=":")
    axes.set(xlabel=_escape_dollars(" / ".join(along)), ylim=(-0.02, 1.02))
    axes.spines[["top", "right"]].set_visible(False)
    return lines


def _set_horizontal_axis(axes: "Axes", rows: pd.DataFrame, along: list[str]) -> tuple[Any, bool]:
    """Set any ticks, and return each row's position and whether the axis is numeric."""
    values = rows[along[0]]
    numeric = values.dtype.kind in "iuf" and bool(np.isfinite(values).all())
    if numeric and len(along) == 1:
        return values.to_numpy(dtype=float), True
    codes, _ = pd.factorize(values, sort=values.dtype.kind in "iuf", use_na_sentinel=False)
    ticks = {
        code: _escape_dollars("\n".join(map(_format_value, row)))
        for code, row in zip(codes, rows[along].itertuples(index=False), strict=True)
    }
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set_xlim(-0.5, len(ticks) - 0.5)
    return codes, numeric


def _panel_title(rows: pd.DataFrame, across: list[str]) -> str:
    values = {name: rows[name].iloc[0] for name in across}
    parts = [
        _format_value(value) if name == "design" else f"{name} = {_format_value(value)}"
        for name, value in values.items()
        if not pd.isna(value)
    ]
    return _escape_dollars(textwrap.fill(", ".join(parts), 40))


def _format_value(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _escape_dollars(text: str) -> str:
    """Escape dollar signs, so that matplotlib does not read a user's text as mathematics."""
    return text.replace("$", r"\$")
