"""Reading statsmodels' autoregressions, which are least-squares fits to lags that it makes."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.tables._columns import as_vector, check_finite
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence

AUTOREGRESSIONS = ("AutoReg", "ARDL", "UECM")
_TOLERANCE = 1e-3


def convert_autoregression(fit: Any, source: Source, weight_type: str | None) -> Conversion:
    """Convert a fit, given the `source` of its whole series. The rows are in time order."""
    inner = fit.model
    names = tuple(map(str, inner.exog_names))
    design = Columns(np.array(inner._x, dtype=float), names, ("",) * len(names))
    check_finite(design, "exog")
    response = as_vector(np.ravel(inner._y), "endog")
    n = len(response)
    used = np.arange(source.total) if source.used is None else source.used
    source = replace(source, used=used[-n:], data=None)  # The first rows only supply lags.
    model = fit_columns(
        design,
        response,
        source=replace(source, response_name=str(inner.endog_names), library="autoregression"),
        description=f"a statsmodels {type(inner).__name__} fit",
        weights=Weights(weight_type=weight_type),
    )
    # statsmodels takes its lags across any rows that it dropped, so those leave no gap in time.
    times = Dependence(times=("the rows", np.arange(n, dtype=float)))
    model = with_metadata(model, times, n)
    return Conversion(model, design.values @ np.asarray(fit.params), _TOLERANCE)
