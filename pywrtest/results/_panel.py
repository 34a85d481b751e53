"""Drawing one `Departure` on matplotlib axes. Every label is drawn as it is, and never as math."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.lines import Line2D

from pywrtest._types import Array
from pywrtest.results._pictures import Departure, Series

# The colours of what was observed, of the null distribution, of residuals, and of several series.
OBSERVED = "#b2182b"
NULL = "#bbbbbb"
_BAND = "#dddddd"
_POINTS = "#4d6f8f"
_SERIES = (OBSERVED, "#0072b2", "#e69f00", "#009e73", "#7b3294", "#444444")
_MAX_TICK_LENGTH, _LEGEND_WIDTH = 18, 84  # in characters


def draw_panel(departure: Departure, ax: Any, is_small: bool = False) -> None:
    """Draw the points, bands, lines and axes, but no legend."""
    several = len(departure.series) > 1
    count = sum(len(series.x) for series in departure.series)
    size = (18 if count < 100 else 12 if count < 300 else 7) * (0.6 if is_small else 1)
    width = np.clip((110 if is_small else 240) / max(count, 1), 1, 7)
    style = "none" if departure.ticks and not several else "-"
    if departure.reference_slope:
        x = departure.series[0].x[0]  # The axes reach to this point of the line.
        point = x, departure.reference + departure.reference_slope * x
        ax.axline(point, slope=departure.reference_slope, color="black", linewidth=0.7)
    else:
        ax.axhline(departure.reference, color="black", linewidth=0.7)
    for series, colour in zip(departure.series, _SERIES, strict=False):
        points, ink = (colour, colour) if several else (_POINTS, "black")
        limits = _limits(series)
        if limits is not None:
            shade = {"color": colour, "alpha": 0.2} if several else {"color": _BAND}
            ax.vlines(series.x, *limits, linewidth=width, zorder=1, **shade)
        if series.smooth_lower is not None:
            ribbon = series.smooth_x, series.smooth_lower, series.smooth_upper
            ax.fill_between(*ribbon, color=ink, alpha=0.16, linewidth=0)
        opacity = 0.45 if limits is None else 1
        ax.scatter(series.x, series.y, s=size, color=points, alpha=opacity, linewidths=0, zorder=2)
        is_marked = departure.ticks or departure.line_label == "mean"
        marks = {"marker": "o", "markersize": 5 if len(series.smooth_x) <= 30 else 2.5}
        line = series.smooth_x, series.smooth_y
        ax.plot(*line, color=colour, lw=1.8, ls=style, **(marks if is_marked else {}))
        if series.curve_x is not None:
            ax.plot(series.curve_x, series.curve_y, color=ink, ls="--", label="suggested term")
    if departure.ticks:
        _draw_ticks(departure.ticks, ax, is_small)
    elif departure.log_x:
        _make_logarithmic(ax)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5 if is_small else 8, steps=[1, 2, 5, 10]))
    ax.set_xlabel(departure.x_label, parse_math=False)
    ax.set_ylabel(departure.y_label, parse_math=False)


def _limits(series: Series) -> tuple[Array, Array] | None:
    if series.lower is not None and series.upper is not None:
        return series.lower, series.upper
    return None if series.band is None else (-series.band, series.band)


def _draw_ticks(ticks: tuple[str, ...], ax: Any, is_small: bool) -> None:
    """Name the levels, in text that is turned if it would overlap."""
    ax.set_xlim(-0.6, len(ticks) - 0.4)
    if not any(ticks):
        ax.set_xticks([])
        return
    names = [t if len(t) <= _MAX_TICK_LENGTH else t[: _MAX_TICK_LENGTH - 3] + "..." for t in ticks]
    style: dict[str, Any] = {}
    if (max(map(len, names)) + 1) * len(names) > (32 if is_small else 64):
        is_crowded = len(names) > (10 if is_small else 20)
        style = {"rotation": 90 if is_crowded else 40, "ha": "right", "rotation_mode": "anchor"}
        style["fontsize"] = "xx-small" if is_crowded and is_small else "small"
        style["va"] = "center" if is_crowded else "top"
    ax.set_xticks(range(len(names)), names, parse_math=False, **style)


def _make_logarithmic(ax: Any) -> None:
    """Use a logarithmic scale whose ticks are plain numbers."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high < 5 * low:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    elif high < 300 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 50 * low else (1, 3)))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def key_entries(departure: Departure) -> dict[str, Any]:
    """Return the label and the symbol of each kind of line and band in the panel."""
    entries: dict[str, Any] = {}
    if len(departure.series) == 1:
        style: Any = {"marker": "o", "markersize": 5} if departure.line_label == "mean" else {}
        style["linestyle"] = "none" if departure.ticks else "-"
        entries[departure.line_label] = Line2D([], [], color=OBSERVED, **style)
    if any(series.curve_x is not None for series in departure.series):
        entries["suggested term"] = Line2D([], [], color="black", linestyle="--")
    entries[departure.reference_label] = Line2D([], [], color="black", linewidth=0.7)
    entries[departure.band_label] = Line2D([], [], color=_BAND, linewidth=6)
    return {label: key for label, key in entries.items() if label}


def draw_keys(departure: Departure, ax: Any) -> None:
    """Explain the lines below the data, and name any series above them."""
    low, high = ax.get_ylim()
    entries = key_entries(departure)
    below = above = 0.0
    if entries:
        legend, rows = _legend(ax, entries, "lower center")
        below = 0.03 + 0.07 * rows
    if len(departure.series) > 1:
        if entries:
            ax.add_artist(legend)  # The next legend would replace it.
        pairs = zip(departure.series, _SERIES, strict=False)
        named = {series.name: Line2D([], [], color=colour, lw=2) for series, colour in pairs}
        above = 0.1 + 0.07 * _legend(ax, named, "upper center", departure.by)[1]
    ax.set_ylim(low - below * (high - low), high + above * (high - low))


def _legend(ax: Any, entries: dict[str, Any], place: str, title: str = "") -> tuple[Any, int]:
    """Draw a legend in as few rows as fit, and return it with their number."""
    lengths = [len(label) + 7 for label in entries]
    columns = len(entries)
    while columns > 1 and sum(map(max, np.array_split(lengths, columns))) > _LEGEND_WIDTH:
        columns -= 1
    style = {"fontsize": "small", "title_fontsize": "small", "frameon": False, "columnspacing": 1.2}
    blanks = ["-"] * len(entries)
    legend = ax.legend(entries.values(), blanks, title=title, loc=place, ncols=columns, **style)
    legend.get_title().set_parse_math(False)
    # The names are set afterwards, because a legend drops a label that starts with an underscore.
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
    return legend, -(-len(entries) // columns)
