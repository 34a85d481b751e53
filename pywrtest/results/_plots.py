"""Plots of results, with matplotlib."""

import textwrap
from typing import Any

import numpy as np

from pywrtest.results._pictures import PLOTTED_COMPONENTS, SIGNIFICANT

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError("Plots need matplotlib; run `pip install matplotlib`.") from error

_OBSERVED, _NULL, _POINTS = "#b2182b", "#bbbbbb", "#4d6f8f"


def plot_test(result: Any, ax: Any) -> Any:
    """The process among its null paths, or without one the statistic among its draws."""
    ax = plt.subplots(figsize=(6.5, 4), layout="constrained")[1] if ax is None else ax
    process = result._process
    if process is None:
        ax.hist(result.null_distribution, bins=40, color=_NULL, label="under the null")
        ax.axvline(result.statistic, color=_OBSERVED, linewidth=2, label="observed")
        ax.set(xlabel=result.statistic_name, ylabel="bootstrap draws")
    else:
        paths = ax.plot(process.levels, process.null_paths.T, color=_NULL, linewidth=0.6)
        paths[0].set_label("under the null")
        ax.plot(process.levels, process.observed, color=_OBSERVED, linewidth=2, label="observed")
        ax.set(xlabel="quantile of the residuals", ylabel=process.label)
    ax.set_title(f"{result.statistic_name} = {result.statistic:.4g}, p = {result.pvalue:.3g}")
    ax.legend(frameon=False)
    return ax


def plot_diagnosis(result: Any, axes: Any) -> Any:
    """Residuals along the strongest departure, and the adjusted p-values of the strongest."""
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", width_ratios=[3, 2])[1]
    if np.size(axes) != 2:
        raise ValueError("This plot has two panels; pass a pair of axes, as from subplots(1, 2).")
    axes = np.ravel(axes)
    _draw_departure(result, axes[0])
    _draw_evidence(result, axes[1])
    return axes


def _draw_departure(result: Any, ax: Any) -> None:
    departure, strongest = result._departure, result._components.iloc[0]
    size = 14 if len(departure.x) < 500 else 4
    ax.scatter(departure.x, departure.y, s=size, color=_POINTS, alpha=0.55, linewidths=0)
    ax.axhline(departure.reference, color="black", linewidth=0.7)
    marker = "o" if len(departure.smooth_x) <= 12 else None
    ax.plot(departure.smooth_x, departure.smooth_y, color=_OBSERVED, linewidth=2, marker=marker)
    ax.set_xlabel(departure.x_label, parse_math=False)
    ax.set_ylabel(departure.y_label)
    lead = "Found" if strongest["pvalue"] <= SIGNIFICANT else "Strongest, not significant"
    ax.set_title(textwrap.fill(f"{lead}: {strongest['component']}", 55), parse_math=False)


def _draw_evidence(result: Any, ax: Any) -> None:
    top = result._components.head(PLOTTED_COMPONENTS)[::-1]
    places, colours = np.arange(len(top)), np.where(top["pvalue"] <= SIGNIFICANT, _OBSERVED, _NULL)
    ax.hlines(places, 1, top["pvalue"], colors=colours, linewidth=3)
    ax.scatter(top["pvalue"], places, color=colours, zorder=3)
    ax.axvline(SIGNIFICANT, color="black", linewidth=0.7, linestyle="--")
    ax.set(xscale="log", xlim=(1.3, 0.6 / (len(result.null_distribution) + 1)))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    ax.set_yticks(places, [textwrap.fill(name, 32) for name in top["component"]], parse_math=False)
    ax.set(xlabel="adjusted p-value", title=f"Overall p = {result.pvalue:.3g}")
