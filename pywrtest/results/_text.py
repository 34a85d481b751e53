"""The printed form of a result: plain text for a terminal, and HTML for a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

from pywrtest.results._pictures import SIGNIFICANT

Rows = Sequence[tuple[str, str]]  # the label and the text of each printed line

_LINE_WIDTH = 88
_MAX_THETAS = 12  # An ordinal model may have hundreds of thresholds.
_SPREAD_OUT = "the evidence is spread out: no single departure is significant"


def summary_rows(result: Any, diagnosis: Rows = ()) -> list[tuple[str, str]]:
    """Return the labelled lines of a printed result, with any `diagnosis` after the p-value."""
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
    ]
    if result._chosen:
        lines.append(("Searched", _format_names(result.searched)))
    style = ".4f" if 0.01 < abs(result.statistic) < 1e6 else ".4g"
    lines += [
        (result.statistic_name, format(result.statistic, style)),
        ("p-value", pvalue),
        *diagnosis,
        ("Variant", calibration),
        ("Rows", rows),
    ]
    if len(result.theta) > 1:
        pairs = zip(result.theta_names, result.theta, strict=True)
        listed = [f"{name} = {value:.4g}" for name, value in pairs]
        if len(listed) > _MAX_THETAS:
            listed[_MAX_THETAS // 2 :] = [f"and {len(listed) - _MAX_THETAS // 2:,} more in `theta`"]
        lines.append(("Theta", ", ".join(listed)))
    if result.aliased:
        lines.append(("Aliased", ", ".join(result.aliased)))
    return lines + [("Warning", note) for note in result.notes]


def _format_names(names: Sequence[str], most: int = 12) -> str:
    """List the first `most` names, and count the rest."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def effect_whole(result: Any) -> str:
    """Say what the effect size is a share of."""
    if result._whole:
        return str(result._whole)
    return "the residual variance" if result.target == "mean" else "the variation in residual size"


def diagnosis_rows(result: Any) -> list[tuple[str, str]]:
    """Return the lines for the findings, their effect size, and what to fit next.

    Findings are named only if the test is significant.
    """
    table = result.components
    interval = result.effect_interval
    whole = effect_whole(result)
    calibration = [("Overall", result._calibration)] if result._calibration else []
    if result.pvalue > SIGNIFICANT:
        text = f"no departure found at the {SIGNIFICANT:.0%} level"
        if interval:
            # A result from before version 0.3.0 does not record the limits of its search.
            one = "one of the kinds that were searched" if "not_searched" in vars(result) else "one"
            text += f"; {one} could still explain up to {percent(interval[1])} of {whole}"
        return [("Diagnosis", text), *calibration]
    if "finding" in table:
        findings = table[table["finding"] > 0].sort_values("finding")
    else:  # results that version 0.1.0 pickled do not have that column
        findings = table[table["pvalue"] <= SIGNIFICANT].head(1)
    lines = [
        _format_finding(row, result, with_share=len(findings) > 1)
        for row in findings.to_dict("records")
    ]
    for k, size in enumerate(result._sizes):
        lines[k] += f": {size}" if size else ""
    if not lines:
        lines = [_SPREAD_OUT]
    elif findings["pvalue"].min() > SIGNIFICANT:
        lines = [f"{_SPREAD_OUT}. The strongest: {lines[0]}", *lines[1:]]
    rows = [("Diagnosis", lines[0])] + [("", line) for line in lines[1:]] + calibration
    effect_size = f"{percent(result.effect_size)} of {whole}"
    if interval:
        effect_size += f" (95% interval {percent(interval[0])} to {percent(interval[1])})"
    rows.append(("Effect size", effect_size))
    if result.suggestion:
        prefix = "" if result.target == "mean" else "variance = "
        if result._argument:
            prefix = f"for {result._argument}, "
        rows.append(("Suggestion", f"{prefix}{result.suggestion}"))
    if others := [words for _, _, words in result._alternatives[1:]]:
        rows.append(("Or else", f"{', or '.join(others)}, which would do about as well"))
    if result.advice:
        rows.append(("Advice", result.advice))
    return rows


def _format_finding(row: dict[str, Any], result: Any, with_share: bool) -> str:
    """Return the line for one row of the table of components."""
    text = row["component"]
    already_curved = row["kind"] == "curvature" and row["variables"][0] in result._bent
    if already_curved and result.target == "mean":
        text += ", beyond what the model has"
    share = f"{percent(row['share'])}; " if with_share else ""
    return f"{text} ({share}adjusted p-value {row['pvalue']:.3g})"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def as_text(title: str, rows: Rows) -> str:
    """Return the title and the labelled lines as wrapped plain text."""
    width = max(len(label) for label, _ in rows) + 2
    lines = [title]
    for label, value in rows:
        lines += textwrap.wrap(
            value,
            _LINE_WIDTH,
            initial_indent=f"  {label:<{width}}",
            subsequent_indent=" " * (width + 2),
            break_on_hyphens=False,
            break_long_words=False,
        )
    return "\n".join(lines)


def as_html(title: str, rows: Rows) -> str:
    """Return the title and the labelled lines as an HTML table."""
    left = 'style="text-align:left"'
    cells = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>"
        for label, value in rows
    )
    # The classes keep MathJax from reading a column name between dollar signs as TeX.
    opening = '<table class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}<caption {left}><b>{html.escape(title)}</b></caption>{cells}</table>"
