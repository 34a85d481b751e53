"""Results in words, for a terminal and for a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

from pywrtest.results._pictures import SIGNIFICANT

Rows = Sequence[tuple[str, str]]


def summary_rows(result: Any, diagnosis: Rows = ()) -> list[tuple[str, str]]:
    """The labelled lines of a printed result."""
    pvalue = f"{result.pvalue:.3g}"
    calibration = result.variant
    if result.null_distribution is not None:
        pvalue += f" (Monte Carlo error {result.monte_carlo_error:.2g})"
        calibration += f"; {result.n_boot:,} draws"
    if result.n_failed:
        calibration += f", of which {result.n_failed:,} failed to refit and were left out"
    rows = f"{result.nobs:,}"
    if result.n_dropped:
        rows += f" ({result.n_dropped:,} dropped for {result._dropped_for})"
    lines = [
        ("Model", result.model),
        ("Null", result.null_hypothesis),
        ("Alternative", result.alternative),
        *[("Searched", _listed(result.searched))] * result._chosen,
        (
            result.statistic_name,
            f"{result.statistic:.4f}"
            if 0.01 < abs(result.statistic) < 1e6
            else f"{result.statistic:.4g}",
        ),
        ("p-value", pvalue),
        *diagnosis,
        ("Variant", calibration),
        ("Rows", rows),
    ]
    if len(result.theta) > 1:
        pairs = zip(result.theta_names, result.theta, strict=True)
        lines.append(("Theta", ", ".join(f"{name} = {value:.4g}" for name, value in pairs)))
    if result.aliased:
        lines.append(("Aliased", ", ".join(result.aliased)))
    return lines + [("Warning", note) for note in result.notes]


def _listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def diagnosis_rows(result: Any) -> list[tuple[str, str]]:
    """The strongest departure, named only when it is significant."""
    strongest = result._components.iloc[0]
    if result.pvalue > SIGNIFICANT:
        return [("Diagnosis", f"no departure found at the {SIGNIFICANT:.0%} level")]
    if strongest["pvalue"] > SIGNIFICANT:
        finding = "the evidence is spread out: no single departure is significant"
    else:
        finding = f"{strongest['component']} (adjusted p-value {strongest['pvalue']:.3g})"
    whole = "the residual variance" if result.target == "mean" else "the variation in residual size"
    rows = [("Diagnosis", finding), ("Effect size", f"{100 * result.effect_size:.3g}% of {whole}")]
    return rows + [("Advice", result.advice)] * bool(result.advice)


def as_text(title: str, rows: Rows) -> str:
    width = max(len(label) for label, _ in rows) + 2
    lines = [title]
    for label, value in rows:
        first, rest = f"  {label:<{width}}", " " * (width + 2)
        lines += textwrap.wrap(
            value,
            88,
            initial_indent=first,
            subsequent_indent=rest,
            break_on_hyphens=False,
            break_long_words=False,
        )
    return "\n".join(lines)


def as_html(title: str, rows: Rows) -> str:
    left = 'style="text-align:left"'
    cells = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>"
        for label, value in rows
    )
    # The classes keep MathJax from reading a column name between dollar signs as TeX.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<caption {left}><b>{html.escape(title)}</b></caption>{cells}</table>"
