"""Reading a fit of scikit-survival's `CoxPHSurvivalAnalysis`, which keeps no data."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest.inputs.adapters._remembered import remembered
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.adapters._sklearn import read_data
from pywrtest.inputs.fitting._arrays import source_of_arrays
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.tables._columns import as_columns
from pywrtest.inputs.tables._survival import cox_likelihood


def convert_sksurv(fit: Any, data: Any) -> Conversion:
    """Convert the fit. `data` is the pair (X, y) that it was fitted to."""
    if type(fit).__name__ != "CoxPHSurvivalAnalysis":
        raise TypeError(
            f"Cannot test a scikit-survival {type(fit).__name__}. Pass a CoxPHSurvivalAnalysis."
        )
    if not hasattr(fit, "coef_"):
        raise TypeError("This CoxPHSurvivalAnalysis is not fitted yet; pass `model.fit(X, y)`.")
    if np.any(fit.alpha):
        raise ValueError("Cannot test a penalised Cox model. Fit it with `alpha=0`.")
    _, X, y = read_data(data, getattr(fit, "feature_names_in_", None))
    design, fields = as_columns(X, "X"), getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) != 2 or design.values.shape != (len(y), len(fit.coef_)):
        raise ValueError(
            "The fit does not match `data`. Give `data=(X, y)` as it was fitted to them, where y "
            "is the structured array of events and times."
        )
    failed, times = np.asarray(y[fields[0]], dtype=bool), np.asarray(y[fields[1]], dtype=float)
    source = replace(source_of_arrays(len(y), X, y), response_name=fields[1], library="sksurv")
    model = fit_likelihood(
        cox_likelihood(None, times, failed, efron=fit.ties == "efron"),
        design,
        source=source,
        description="a scikit-survival fit",
    )
    model = remembered(fit).applied_to(model)
    return Conversion(model, design.values @ fit.coef_, LIKELIHOOD_TOLERANCE)
