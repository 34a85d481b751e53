"""Reading a fit of scikit-survival's `CoxPHSurvivalAnalysis`, which keeps no data."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.adapters._sklearn import read_data, steps_of, terms_of
from pywrtest.inputs.fitting._arrays import source_of_arrays
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.tables._columns import as_columns
from pywrtest.inputs.tables._survival import cox_likelihood

CLASSES = ("CoxPHSurvivalAnalysis",)


def convert_sksurv(given: Any, data: Any) -> Conversion:
    """Convert a fit, or a pipeline that ends in one. `data` is the (X, y) that it was given."""
    *earlier, fit = steps = steps_of(given)
    if type(fit).__name__ not in CLASSES:
        raise TypeError(
            f"Cannot test a scikit-survival {type(fit).__name__}. Pass a CoxPHSurvivalAnalysis."
        )
    if not hasattr(fit, "coef_"):
        raise TypeError("This CoxPHSurvivalAnalysis is not fitted yet; pass `model.fit(X, y)`.")
    if np.any(fit.alpha):
        raise ValueError("Cannot test a penalised Cox model. Fit it with `alpha=0`.")
    table, X, y = read_data(data, None if earlier else getattr(fit, "feature_names_in_", None))
    terms = terms_of(steps)
    X = table if earlier else X
    for step in earlier:
        X = step.transform(X)
    design = as_columns(X, "X")
    fields = list(getattr(getattr(y, "dtype", None), "names", None) or ())
    if len(fields) != 2 or design.values.shape != (len(y), len(fit.coef_)):
        raise ValueError(
            "The fit does not match `data`. Give `data=(X, y)` as it was fitted to them, where y "
            "is the structured array of events and times."
        )
    failed, times = np.asarray(y[fields[0]], dtype=bool), np.asarray(y[fields[1]], dtype=float)
    source = replace(
        source_of_arrays(len(y), X if earlier else table, y),
        response_name=fields[1],
        library="sksurv",
    )
    if terms:  # The pipeline is from `suggest_model`, and its variables are known.
        source = replace(source, data=terms.table(table), formula=terms.formula)
    model = fit_likelihood(
        cox_likelihood(None, times, failed, efron=fit.ties == "efron"),
        design,
        source=source,
        description="a scikit-survival fit",
    )
    return Conversion(model, design.values @ fit.coef_, LIKELIHOOD_TOLERANCE)
