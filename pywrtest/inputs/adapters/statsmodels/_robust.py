"""Reading a fit of statsmodels' `QuantReg` or `RLM`."""

from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.robust._m_estimate import MEstimate
from pywrtest.models.robust._psi import GRID, Psi
from pywrtest.models.robust._quantile import Quantile

ROBUST = ("QuantReg", "RLM")
# QuantReg's iterations only approach a corner of the loss, where a small gap costs much.
_QUANTILE_TOLERANCE = 3 * LIKELIHOOD_TOLERANCE


def convert_robust(
    fit: Any, design: Columns, response: Array, source: Source, description: str
) -> Conversion:
    """Solve the fit's own equations exactly. The result still reports the fit's estimates."""
    params = np.asarray(fit.params, dtype=float)
    fitted = design.values @ params
    likelihood: Likelihood
    if type(fit.model).__name__ == "QuantReg":
        likelihood, tolerance = Quantile(response, float(fit.q)), _QUANTILE_TOLERANCE
        remedy = (
            "Fit it with a larger `max_iter` and in larger units, or pass the formula with "
            "`quantile`, which finds the exact solution."
        )
    else:
        with np.errstate(all="ignore"):
            psi = Psi(np.asarray(fit.model.M.psi(GRID), dtype=float))
        likelihood = MEstimate(response, psi, float(fit.scale), fitted)
        tolerance, remedy = LIKELIHOOD_TOLERANCE, "Fit it with a larger `maxiter`."
    model = fit_likelihood(likelihood, design, source=source, description=description)
    model = with_metadata(model, Dependence(), len(response), params)
    return Conversion(model, fitted, tolerance, remedy=remedy)
