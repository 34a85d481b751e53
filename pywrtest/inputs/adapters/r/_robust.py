"""Reading the quantile and robust fits that `rwrapper/R/robust.R` describes."""

from typing import Any

import numpy as np

from pywrtest.inputs.fitting._quantiles import read_quantile
from pywrtest.inputs.tables._columns import as_vector
from pywrtest.models.families._family import Family
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.robust._glm import RobustGlm
from pywrtest.models.robust._m_estimate import MEstimate
from pywrtest.models.robust._psi import Psi
from pywrtest.models.robust._quantile import Quantile


def read_robust_fit(parts: dict[str, Any], family: Family | None) -> Likelihood:
    """Return the response of the fit, with what defines its estimator."""
    given, response = parts["robust_fit"], as_vector(parts["response"], "model")
    if "quantile" in given:
        return Quantile(response, read_quantile(given["quantile"]))
    if "psi" in given:
        return MEstimate(
            response,
            Psi(given["psi"]),
            given["scale"],
            parts["fitted"],
            has_precision_weights=given["precision"],
            stands_for=given.get("stands_for") or "",
        )
    return RobustGlm(
        response,
        given["trials"],
        family or Family.named("gaussian"),
        given["limit"],
        given["dispersion"],
        np.asarray(given["trust"]),
        parts["fitted"],
    )
