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
    """The distinct findings, named only when they are significant, and what to do about them."""
    table, interval = result.components, result.effect_interval
    whole = "the residual variance" if result.target == "mean" else "the variation in residual size"
    if result.pvalue > SIGNIFICANT:
        unseen = (
            f"; one could still explain up to {_percent(interval[1])} of {whole}"
            if interval
            else ""
        )
        return [("Diagnosis", f"no departure found at the {SIGNIFICANT:.0%} level{unseen}")]
    if "finding" in table:
        findings = table[table["finding"] > 0].sort_values("finding")
    else:  # a result of version 0.1.0
        findings = table[table["pvalue"] <= SIGNIFICANT].head(1)
    lines = [_finding(row, result, len(findings) > 1) for row in findings.to_dict("records")]
    lines = lines or ["the evidence is spread out: no single departure is significant"]
    rows = [("" if k else "Diagnosis", line) for k, line in enumerate(lines)]
    around = (
        f" (95% interval {_percent(interval[0])} to {_percent(interval[1])})" if interval else ""
    )
    rows.append(("Effect size", f"{_percent(result.effect_size)} of {whole}{around}"))
    if result.suggestion:
        rows.append(
            (
                "Suggestion",
                result.suggestion if result.target == "mean" else f"variance = {result.suggestion}",
            )
        )
    return rows + [("Advice", result.advice)] * bool(result.advice)


def _finding(row: dict[str, Any], result: Any, with_share: bool) -> str:
    beyond = (
        row["kind"] == "curvature"
        and row["variables"][0] in result._bent
        and result.target == "mean"
    )
    share = f"{_percent(row['share'])}; " if with_share else ""
    words = row["component"] + ", beyond what the model has" * beyond
    return f"{words} ({share}adjusted p-value {row['pvalue']:.3g})"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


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
