"""Every term that could be suggested for a fit, written out and fitted by the fit's own library."""

from itertools import combinations

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.basis._variables import learn_variables
from pywrtest.adaptive.diagnosis._candidates import Candidates
from pywrtest.inputs._suggestions import apply_change, with_formula
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.inputs.refits._refitter import Refitter


def every_change(problem):
    """Yield the candidates for the first three variables, with one spline for each."""
    variables = learn_variables(problem.covariates, problem.model.index, slice(None))[:3]
    candidates = Candidates(problem)
    for size in (1, 2, 3):
        for some in combinations(variables, size):
            component = Component("", "curvature" if size == 1 else "interaction", some)
            forms = {}
            for change in candidates.for_formula(component, problem.model.remainder):
                forms[str([[piece.shape for piece in term] for term in change.terms])] = change
            yield from forms.values()


def faults(fit, data=None, predicts_alike=None, *, few=False, **options):
    """Return the formulas that were tried, and what is wrong with each one that fails.

    `predicts_alike` says whether a fit predicts a few rows as it does the same rows among all. It
    is asked of a refit only if it holds for the user's own fit. With `few`, only the first
    spline, factor and product are tried, and the first change of all.
    """
    request = Request("spec_test", "mean", None, None, options.pop("covariates", None), None, None)
    first = as_model(fit, data, **options)
    refitter = Refitter(fit, first, request, data=data, weights=options.get("weights"))
    try:
        problem, model = build_problem(with_formula(refitter.start()), request)
    except NothingToTest:
        return [], {}
    if predicts_alike and not predicts_alike(fit):
        predicts_alike = None
    tried, found = [], {}
    changes = [change for part in problem.parts or [problem] for change in every_change(part)]
    for change in _one_of_each(changes) if few else changes:
        try:
            changed = apply_change(model, problem, change)
        except (
            ValueError
        ):  # Our own fit fails, as it does after separation, and the search says so.
            continue
        formula = changed._source.formula
        tried.append(formula)
        outcome = refitter.final(changed, is_changed=True)
        if outcome.fit is None:
            found[formula] = outcome.note
        elif len(outcome.model.aliased) > len(model.aliased):
            found[formula] = f"{outcome.model.aliased} are aliased"
        elif predicts_alike and not predicts_alike(outcome.fit):
            found[formula] = "it predicts a few rows otherwise"
    return tried, found


def _one_of_each(changes):
    def kind(change):
        pieces = change.terms[0]
        is_wide = pieces[0].shape in ("spline", "factor")
        return change.part, len(pieces) > 1 or is_wide and pieces[0].shape

    return {kind(change): change for change in reversed(changes)}.values()


def on_few_rows(predict, data, rows):
    """Make a `predicts_alike` from a function of a fit and a table."""

    def predicts_alike(fit):
        try:
            few, every = (np.ravel(predict(fit, table)) for table in (data.iloc[rows], data))
        except Exception:
            return False
        return len(few) == len(rows) and np.allclose(few, every[rows], equal_nan=True)

    return predicts_alike
