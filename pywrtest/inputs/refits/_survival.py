"""Refitting by lifelines and by scikit-survival."""

from importlib import import_module
from typing import Any

from pywrtest.inputs.adapters._lifelines import censoring_of, listed
from pywrtest.inputs.adapters._sklearn import read_data, steps_of, terms_of
from pywrtest.inputs.formula._terms import FormulaTerms
from pywrtest.inputs.refits._mended import CannotRefit, Mended

_METHODS = {"right": "fit", "left": "fit_left_censoring", "interval": "fit_interval_censoring"}


def refit_lifelines(fit: Any, mended: Mended) -> Any:
    """Fit the mended formula with the same columns of times, weights, clusters and strata."""
    censoring = censoring_of(fit)
    is_interval = censoring == "interval"
    names = ["lower_bound_col", "upper_bound_col"] if is_interval else ["duration_col", "event_col"]
    arguments = {
        name: getattr(fit, name) for name in (*names, "weights_col", "entry_col", "robust")
    }
    if type(fit).__name__ == "CoxPHFitter":
        arguments["strata"] = [*listed(fit.strata), *mended.added_strata] or None
        arguments["cluster_col"] = fit.cluster_col
    else:
        arguments["fit_intercept"] = fit.fit_intercept
    method = getattr(type(fit)(alpha=fit.alpha), _METHODS[censoring])
    return method(mended.data, formula=mended.formula.removeprefix("~").strip(), **arguments)


def refit_sksurv(fit: Any, mended: Mended) -> Any:
    """Fit a pipeline whose first step makes the terms from the user's X."""
    if mended.added_strata:
        raise CannotRefit("scikit-survival has no strata")
    steps = steps_of(fit)
    earlier = terms_of(steps)
    if len(steps) > 1 and not earlier:
        raise CannotRefit("the new terms are in the columns that the pipeline makes, and not in X")
    table, _, y = read_data(mended.given["data"], getattr(steps[0], "feature_names_in_", None))
    sklearn = import_module("sklearn")
    terms = FormulaTerms(
        mended.formula, table, earlier.names if earlier else mended.first.names, ""
    )
    making = import_module("sklearn.preprocessing").FunctionTransformer(terms)
    return (
        import_module("sklearn.pipeline")
        .make_pipeline(making, sklearn.clone(steps[-1]))
        .fit(table, y)
    )
