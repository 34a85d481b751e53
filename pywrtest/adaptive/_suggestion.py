"""Which change to suggest: the strongest finding's term, or another scale that does better."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.adaptive._candidates import Candidate, candidates
from pywrtest.adaptive._findings import TERM_COST, Finding, Inquiry
from pywrtest.adaptive._remainder import Remainder, orthonormal
from pywrtest.models._changes import TRANSFORMS, Change, Piece
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Outcome
from pywrtest.models.glm._fit import Separated, fit_generalized
from pywrtest.models.glm._pearson import ExcessNull
from pywrtest.models.variance._functions import LogLinearVariance

_OTHER_LINKS = {"binomial": ("logit", "probit", "cloglog", "loglog", "cauchit")}
_MAX_REFITTED = 200_000  # rows times columns; beyond, only the likeliest term is fitted
_POSITIVE_LINKS = ("log", "sqrt", "identity", "inverse")


def suggestion(
    inquiry: Inquiry, findings: list[Finding], ranked: list[int], along: bool
) -> Change | None:
    """`along` says whether the residuals bend along the fit; `ranked` lists every component."""
    search, problem = inquiry.search, inquiry.problem
    if isinstance(search.null, ExcessNull):
        return None
    first = findings[0] if findings else None
    term = first if first and first.mend else _best_term(inquiry, findings, ranked)
    if search.target.name == "variance":
        return _of_variance(inquiry, first, term)
    scale_is_suspect = along or bool(first and first.component.kind == "diffuse")
    if outcome := search.null.fit.outcome:
        return _of_generalized(inquiry, outcome, term, scale_is_suspect)
    if scale_is_suspect and problem.plain_response and (scale := _other_scale(inquiry, term)):
        return Change(response=scale)
    return term.mend if term else None


def _best_term(inquiry: Inquiry, findings: list[Finding], ranked: list[int]) -> Finding | None:
    """A bend along the fit, or a pool, has no term of its own; the one that takes most of it."""
    named = [k for k in ranked if inquiry.evidence.components[k].variables]
    numbers = dict.fromkeys([*(f.number for f in findings if f.mend), *named[:3]])
    tried = [inquiry.examine(k, inquiry.start, inquiry.groups, 1.0, terms=0) for k in numbers]
    return max((f for f in tried if f.mend_merit > 0), key=lambda f: f.mend_merit, default=None)


def _of_variance(inquiry: Inquiry, first: Finding | None, term: Finding | None) -> Change | None:
    null = inquiry.search.null
    if null.variance is not None and not isinstance(null.variance, LogLinearVariance):
        return None
    if first and first.mend is None:
        if first.component.kind == "fit" and null.variance is None and null.fitted.min() > 0:
            return Change(power_variance=True)
        if "trend" in first.component.label:
            return Change(
                tuple((Piece("plain", name),) for name in inquiry.problem.covariates.variables)
            )
    if term is None:
        return None
    options = candidates(term.component, inquiry.start, inquiry.problem.variable_info)
    return min(options, key=lambda option: _log_linear_loss(inquiry, option)).mend


def _log_linear_loss(inquiry: Inquiry, option: Candidate) -> float:
    """Of the squared residuals with the term in their log mean, which is where it would go."""
    rows = slice(None, None, 1 + len(inquiry.index) // 50_000)
    squares = inquiry.search.null.residuals[rows] ** 2
    columns = np.vstack([inquiry.search.target.nuisance[rows].T, option.columns[:, rows]])
    basis = orthonormal(np.vstack([standardise(columns), np.ones(len(squares))]), 100)
    logs = np.zeros(len(squares))
    for _ in range(25):
        step = (basis @ (squares * np.exp(-logs) - 1)) @ basis
        logs += 0.7 * step / max(np.abs(step).max() / 2, 1)
    ratios = squares * np.exp(-logs)
    return float(2 * np.sum(ratios + logs) + 5 * max(ratios.var(), 2) * option.cost)


def _of_generalized(
    inquiry: Inquiry, outcome: Outcome, term: Finding | None, link_is_suspect: bool
) -> Change | None:
    """The term or link with the best quasi-likelihood: one linear step misjudges a large change."""
    fit, family = inquiry.search.null.fit, outcome.family
    mean: Any = fit.mean
    few = fit.nobs * (len(fit.names) + 40 * bool(fit.effects)) <= _MAX_REFITTED
    options = []
    if term and term.candidate:
        every = candidates(term.component, inquiry.start, inquiry.problem.variable_info)
        options = list(every) if few else [term.candidate]
    fixed = np.any(fit.offset) or inquiry.problem.sparse  # an offset belongs to its link
    if (few or link_is_suspect) and not fixed:
        links = _OTHER_LINKS.get(family.name, _POSITIVE_LINKS)
        options += [Candidate(Change(link=name), 1) for name in links if name != family.link.name]
    if len(options) < 2:
        return term.mend if term else None
    dispersion = 1 if outcome.is_binary else np.mean(fit.weights * fit.residuals**2)
    present = outcome.weights @ family.loss(outcome.response, outcome.mean)
    best, most = None, -np.inf
    for mend, cost in options:
        added = np.vstack([np.empty((0, fit.nobs)), *mend.columns]).T
        labels = ("",) * added.shape[1]
        with suppress(ValueError, Separated):
            new: Any = fit_generalized(
                mean.design.beside(Columns(added, labels, labels)),
                outcome.response,
                outcome.weights,
                fit.offset,
                fit.effects.groups if fit.effects else (),
                replace(family, link_name=mend.link or family.link.name, estimates_alpha=False),
            ).outcome
            loss = outcome.weights @ family.loss(outcome.response, new.mean)
            merit = 2 * (present - loss) / dispersion - (2 + TERM_COST) * cost
            if merit > max(most, 0 if mend.link else -np.inf):
                best, most = mend, float(merit)
    return best


def _other_scale(inquiry: Inquiry, term: Finding | None) -> str:
    """A scale for the response that beats the `term` by Box and Cox's likelihood, leaves no more
    of the bend than it does, and predicts the response itself no worse than now."""
    null, start = inquiry.search.null, inquiry.start
    fit, plain = null.fit, null.unwhitened
    y, scale = fit.response, 1 / plain.sd
    if y.min() < 0 or np.any(fit.offset):
        return ""
    basis = start.basis_of(np.vstack(term.mend.columns)) if term and term.mend else start.found
    after = start.after(basis)
    unit = squared_norms(
        project_out(null.transform(y * scale), inquiry.search.target.nuisance)
    ) / squared_norms(start.marks)
    best, to_beat = "", null.n * np.log(unit * squared_norms(after.marks)) + 3 * len(basis)
    left = _bend(after, inquiry.index, basis[:0])
    for name, power in (
        (("log", 0), ("sqrt", 0.5), ("inverse", -1)) if y.min() > 0 else (("sqrt", 0.5),)
    ):
        z = TRANSFORMS[name](y)
        residuals = project_out(plain.transform(z * scale), plain.basis) / scale
        marks = project_out(null.transform(z * scale), inquiry.search.target.nuisance)
        jacobian = np.log((abs(power) or 1) * np.maximum(y, 1e-3 * y.mean()) ** (power - 1)).sum()
        loss = null.n * np.log(squared_norms(marks)) - 2 * jacobian + 3
        index = plain.slopes @ ((z * scale) @ plain.basis)
        mends = _bend(replace(start, marks=marks), index, basis) <= left + 4
        if (
            loss < to_beat
            and mends
            and _error_of(y, z - residuals, residuals, power, scale)
            <= squared_norms(plain.residuals)
        ):
            best, to_beat = name, loss
    return best


def _bend(remainder: Remainder, index: Array, further: Array) -> float:
    """What the square and cube of the fit, and some `further` weights, would still gain."""
    powers = remainder.basis_of(standardise(index) ** np.array([[2], [3]]))
    return max(remainder.gain(orthonormal(np.vstack([powers, further]), 100)), 0)


def _error_of(y: Array, fitted: Array, residuals: Array, power: float, scale: Array) -> float:
    """Of the fit, taken back to the response's own scale, with the best factor for the noise."""
    with np.errstate(all="ignore"):
        back = (
            np.exp(fitted)
            if power == 0
            else np.maximum(fitted, 0) ** (1 / power) + residuals.var() * (power == 0.5)
        )
        back, y = back * scale, y * scale
        return float(
            np.nan_to_num(squared_norms(y - back * (back @ y) / (back @ back)), nan=np.inf)
        )
