"""Plots of results, with matplotlib."""

import textwrap
from typing import Any

import numpy as np

from pywrtest.results._pictures import PLOTTED_COMPONENTS, SIGNIFICANT

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("Plots need matplotlib; run `pip install matplotlib`.") from error

# The colours of what was observed, of the null distribution, of residuals, and of several series.
_OBSERVED = "#b2182b"
_NULL = "#bbbbbb"
_POINTS = "#4d6f8f"
_SERIES = (_OBSERVED, "#0072b2", "#e69f00", "#009e73", "#7b3294", "#444444")


def plot_test(result: Any, ax: Any) -> Any:
    """Plot the observed process among null paths, or else the statistic among its draws."""
    if ax is None:
        _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    process = result._process
    if process is None:
        ax.hist(result.null_distribution, bins=40, color=_NULL, label="under the null")
        ax.axvline(result.statistic, color=_OBSERVED, linewidth=2, label="observed")
        ax.set(xlabel=result.statistic_name, ylabel="bootstrap draws")
    else:
        paths = ax.plot(process.levels, process.null_paths.T, color=_NULL, linewidth=0.6)
        paths[0].set_label("under the null")
        ax.plot(process.levels, process.observed, color=_OBSERVED, linewidth=2, label="observed")
        ax.set(xlabel=process.axis, ylabel=process.label)
    ax.set_title(f"{result.statistic_name} = {result.statistic:.4g}, p = {result.pvalue:.3g}")
    ax.legend(frameon=False)
    return ax


def plot_diagnosis(result: Any, axes: Any) -> Any:
    """Plot the residuals along the strongest departure, beside the smallest adjusted p-values."""
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", width_ratios=[3, 2])[1]
    if np.size(axes) != 2:
        raise ValueError("This plot has two panels; pass a pair of axes, as from subplots(1, 2).")
    axes = np.ravel(axes)
    _draw_departure(result, axes[0])
    _draw_evidence(result, axes[1])
    return axes


def _draw_departure(result: Any, ax: Any) -> None:
    """Draw the residuals along the strongest departure, their smooth, and any suggested term."""
    departure = result._departure
    strongest = result.components.iloc[0]
    several = len(departure.series) > 1
    size = 14 if sum(len(series.x) for series in departure.series) < 1000 else 4
    style = "none" if departure.ticks and not several else "-"
    ax.axhline(departure.reference, color="black", linewidth=0.7)
    lines = []
    for series, colour in zip(departure.series, _SERIES, strict=False):
        points = colour if several else _POINTS
        if series.band is not None:
            shade = colour if several else "black"
            ax.vlines(series.x, -series.band, series.band, color=shade, alpha=0.14, linewidth=6)
        opacity = 0.45 if series.band is None else 1
        ax.scatter(series.x, series.y, s=size, color=points, alpha=opacity, linewidths=0, zorder=2)
        marker = "o" if departure.ticks or len(series.smooth_x) <= 12 else None
        lines += ax.plot(
            series.smooth_x, series.smooth_y, color=colour, lw=2, ls=style, marker=marker
        )
        if series.curve_x is not None:
            curve = ax.plot(
                series.curve_x, series.curve_y, color=colour if several else "black", ls="--"
            )
            curve[0].set_label("suggested term")
    if several:
        _draw_legend(departure, lines, ax)
    elif departure.series[0].curve_x is not None:
        lines[0].set_label("smooth")
        ax.legend(frameon=False, fontsize="small")
    if departure.ticks:
        rotation = 90 if sum(map(len, departure.ticks)) > 50 else 0
        ax.set_xticks(
            range(len(departure.ticks)), departure.ticks, rotation=rotation, parse_math=False
        )
    ax.set_xlabel(departure.x_label, parse_math=False)
    ax.set_ylabel(departure.y_label)
    lead = "Found" if strongest["pvalue"] <= SIGNIFICANT else "Strongest, not significant"
    ax.set_title(textwrap.fill(f"{lead}: {strongest['component']}", 55), parse_math=False)


def _draw_legend(departure: Any, lines: list[Any], ax: Any) -> None:
    """Draw a legend that names the series."""
    legend = ax.legend(lines, ["-"] * len(lines), title=departure.by, fontsize="small")
    legend.get_title().set_parse_math(False)
    # The names are set afterwards, because a legend drops a label that starts with an underscore.
    for text, series in zip(legend.get_texts(), departure.series, strict=True):
        text.set(text=series.name, parse_math=False)


def _draw_evidence(result: Any, ax: Any) -> None:
    """Draw the adjusted p-values of the strongest components, on a logarithmic scale."""
    top = result.components.head(PLOTTED_COMPONENTS)[::-1]
    places = np.arange(len(top))
    colours = np.where(top["pvalue"] <= SIGNIFICANT, _OBSERVED, _NULL)
    ax.hlines(places, 1, top["pvalue"], colors=colours, linewidth=3)
    ax.scatter(top["pvalue"], places, color=colours, zorder=3)
    ax.axvline(SIGNIFICANT, color="black", linewidth=0.7, linestyle="--")
    ax.set(xscale="log", xlim=(1.3, 0.6 / (len(result.null_distribution) + 1)))
    ax.set_ylim(len(top) - max(len(top), 5) - 0.5, len(top) - 0.5)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    ax.set_yticks(places, [textwrap.fill(name, 32) for name in top["component"]], parse_math=False)
    ax.set(xlabel="adjusted p-value", title=f"Overall p = {result.pvalue:.3g}")
