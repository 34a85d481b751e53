"""Plots of results, with matplotlib."""

import math
import textwrap
from typing import Any

import numpy as np

from pywrtest.results._pictures import PLOTTED_COMPONENTS, SIGNIFICANT, Departure
from pywrtest.results._text import effect_whole

try:
    import matplotlib.pyplot as plt

    from pywrtest.results._panel import NULL, OBSERVED, draw_keys, draw_panel, key_entries
except ImportError as error:
    raise ImportError("Plots need matplotlib; run `pip install matplotlib`.") from error

_OTHER_FINDINGS = "#e0a3aa"  # the colour of the findings that the left panel does not show
_TOGETHER = "#9fb4c7"


def plot_test(result: Any, ax: Any) -> Any:
    """Plot the observed process among null paths, or else the statistic among its draws."""
    if ax is None:
        _, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    process = result._process
    if process is None:
        ax.hist(result.null_distribution, bins=40, color=NULL, label="under the null")
        ax.axvline(result.statistic, color=OBSERVED, linewidth=2, label="observed")
        ax.set(xlabel=result.statistic_name, ylabel="bootstrap draws")
    else:
        paths = ax.plot(process.levels, process.null_paths.T, color=NULL, linewidth=0.6)
        paths[0].set_label("under the null")
        ax.plot(process.levels, process.observed, color=OBSERVED, linewidth=2, label="observed")
        ax.set(xlabel=process.axis, ylabel=process.label)
    ax.set_title(f"{result.statistic_name} = {result.statistic:.4g}, p = {result.pvalue:.3g}")
    ax.legend(frameon=False)
    return ax


def plot_diagnosis(result: Any, axes: Any, finding: Any, along: Any) -> Any:
    """Plot one finding beside the shares of all, or the residuals `along` some covariates."""
    if along is not None:
        if finding is not None:
            raise ValueError("Give either `finding` or `along`, and not both.")
        return _plot_covariates(result, axes, along)
    findings = _findings(result)
    place = _finding_number(result, finding, len(findings)) - 1
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained", width_ratios=[3, 2])[1]
    if np.size(axes) != 2:
        raise ValueError("This plot has two panels; pass a pair of axes, as from subplots(1, 2).")
    axes = np.ravel(axes)
    departure = (result._departure, *result._later_departures)[place]
    row = (findings if len(findings) else result.components).iloc[place]
    lead = "Found" if row["pvalue"] <= SIGNIFICANT else "Strongest, not significant"
    title = f"{lead}: {row['component']}"
    if finding is None and result._curve:
        departure, title, place = result._curve, "Calibration curve", -1
    draw_panel(departure, axes[0])
    draw_keys(departure, axes[0])
    axes[0].set_title(textwrap.fill(title, 55), parse_math=False)
    if len(findings):
        _draw_shares(result, findings, place, axes[1])
    else:
        _draw_evidence(result, axes[1])
    return axes


def _findings(result: Any) -> Any:
    """Return the findings in order. The results of version 0.1.0 do not record any."""
    table = result.components
    return table[table["finding"] > 0].sort_values("finding") if "finding" in table else table[:0]


def _finding_number(result: Any, finding: Any, count: int) -> int:
    if finding is None:
        return 1
    if not count:
        raise ValueError('This result has no findings; leave `finding` out, or use `along="all"`.')
    is_whole = isinstance(finding, int | np.integer) and not isinstance(finding, bool)
    if not is_whole or not 1 <= finding <= count:
        allowed = "1, as there is one finding" if count == 1 else f"a number from 1 to {count}"
        raise ValueError(f"`finding` must be {allowed}; got {finding!r}.")
    if finding > 1 + len(result._later_departures):
        raise ValueError("An earlier version kept only the first picture; run the test again.")
    return int(finding)


def _plot_covariates(result: Any, axes: Any, along: Any) -> Any:
    """Draw a panel for each covariate, under the names of the findings that it is part of."""
    panels = _chosen_panels(result, along)
    figure = None
    if axes is None:
        columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
        rows = math.ceil(len(panels) / columns)
        size = (max(3.2 * columns, 6.5), 2.6 * rows + 1)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
    if np.size(axes) < len(panels):
        raise ValueError(f"This plot has {len(panels)} panels; pass that many axes, or none.")
    axes = np.ravel(axes)[: len(panels)]
    findings = _findings(result).to_dict("records")
    for panel, ax in zip(panels, axes, strict=True):
        draw_panel(panel, ax, is_small=True)
        names = [
            row["component"]
            for row in findings
            if row["pvalue"] <= SIGNIFICANT
            and (panel.variable in row["variables"] if panel.variable else row["kind"] == "fit")
        ]
        title = "\n".join(textwrap.fill(name, 42) for name in names[:2])
        ax.set_title(title, color=OBSERVED, fontsize="small", parse_math=False)
    # One vertical scale keeps noise in one panel from looking like the departure in another.
    limits = [ax.get_ylim() for ax in axes]
    plt.setp(axes, ylim=(np.min(limits), np.max(limits)))
    entries = {label: key for panel in panels for label, key in key_entries(panel).items()}
    style = {"frameon": False, "fontsize": "small"}
    if figure is None:
        axes[0].legend(entries.values(), entries, **style)
        return axes
    plt.setp(axes, ylabel="")
    figure.supylabel(panels[0].y_label, fontsize="medium", parse_math=False)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=4, **style)
    title = f"Overall p = {result.pvalue:.3g}"
    if len(panels) == len(result._along) <= result._n_covariates:
        title += f"; the {len(panels) - 1} of {result._n_covariates} covariates with most evidence"
    figure.suptitle(title)
    return axes


def _chosen_panels(result: Any, along: Any) -> list[Departure]:
    if not result._along:
        raise ValueError("An earlier version kept only the first picture; run the test again.")
    if isinstance(along, str) and along == "all":
        return list(result._along)
    panels = {panel.variable: panel for panel in result._along[1:]}
    names = list(along) if np.iterable(along) and not isinstance(along, str) else [along]
    if not names or not all(isinstance(name, str) and name in panels for name in names):
        raise ValueError(
            f'`along` must be "all", or some of these covariates: {", ".join(panels)}. To plot '
            "along another, name it in the `covariates` of the test."
        )
    return [panels[name] for name in names]


def _draw_shares(result: Any, findings: Any, shown: int, ax: Any) -> None:
    """Draw the share of each finding, and that of them all with its confidence interval."""
    shares = list(100 * findings["share"])
    names, colours = [], []
    for k, row in enumerate(findings.itertuples()):
        name, size = f"{k + 1}. {row.component}:", f"{shares[k]:.3g}% (p = {row.pvalue:.3g})"
        gap = " " if len(name + size) < 54 else "\n    "
        names.append(textwrap.fill(name, 54, subsequent_indent="    ") + gap + size)
        colour = OBSERVED if k == shown else _OTHER_FINDINGS
        colours.append(colour if row.pvalue <= SIGNIFICANT else NULL)
    if len(findings) > 1:
        shares.append(100 * result.effect_size)
        names.append(f"together: {shares[-1]:.3g}%")
        colours.append(_TOGETHER)
    low, high = 100 * np.array(result.effect_interval)
    places, width = np.arange(len(shares)), 1.05 * max(high, *shares, 1e-3)
    ax.barh(places, shares, height=0.34, color=colours)
    interval = ax.plot([low, high], [places[-1]] * 2, color="black", linewidth=1, marker="|")
    for place, name in enumerate(names):
        ax.text(0.01 * width, place - 0.2, name, va="bottom", fontsize="small", parse_math=False)
    ax.set(xlim=(0, width), ylim=(max(len(shares), 4) - 0.1, -0.85), yticks=[])
    ax.set(xlabel=f"% of {effect_whole(result)}", title=f"Overall p = {result.pvalue:.3g}")
    ax.legend(interval, ["95% interval"], loc="lower right", frameon=False, fontsize="small")


def _draw_evidence(result: Any, ax: Any) -> None:
    """Draw the adjusted p-values of the strongest components, on a logarithmic scale."""
    top = result.components.head(PLOTTED_COMPONENTS)[::-1]
    places = np.arange(len(top))
    colours = np.where(top["pvalue"] <= SIGNIFICANT, OBSERVED, NULL)
    ax.hlines(places, 1, top["pvalue"], colors=colours, linewidth=3)
    ax.scatter(top["pvalue"], places, color=colours, zorder=3)
    ax.axvline(SIGNIFICANT, color="black", linewidth=0.7, linestyle="--")
    ax.set(xscale="log", xlim=(1.3, 0.6 / (len(result.null_distribution) + 1)))
    ax.set_ylim(len(top) - max(len(top), 5) - 0.5, len(top) - 0.5)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    ax.set_yticks(places, [textwrap.fill(name, 32) for name in top["component"]], parse_math=False)
    ax.set(xlabel="adjusted p-value", title=f"Overall p = {result.pvalue:.3g}")
