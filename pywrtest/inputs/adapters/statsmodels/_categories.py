"""Reading a fit of statsmodels' `OrderedModel` or `MNLogit`."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Source
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.adapters.statsmodels._covariance import with_covariance
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.tables._categories import doubt_of_order, name_of
from pywrtest.models._columns import Columns
from pywrtest.models.categories._categories import Categories
from pywrtest.models.categories._multinomial import Multinomial
from pywrtest.models.categories._ordinal import Ordinal

CATEGORICAL = ("OrderedModel", "MNLogit")
# The link of each of scipy's distributions.
_LINKS = {
    "logistic": "logit",
    "norm": "probit",
    "gumbel_l": "cloglog",
    "gumbel_r": "loglog",
    "cauchy": "cauchit",
}
_REMEDY = 'Fit it again with `method="bfgs"` or "newton", and a larger `maxiter`.'


def convert_categories(fit: Any, design: Columns, source: Source, description: str) -> Conversion:
    """Fit the same model. Its `fitted` are the probabilities of the rows' own categories."""
    inner = fit.model
    codes, levels = np.asarray(inner.endog, dtype=np.intp), levels_of(inner)
    likelihood: Categories = Multinomial(codes, levels)
    if type(inner).__name__ == "OrderedModel":
        link = _LINKS.get(getattr(inner.distr, "name", ""))
        if link is None or not type(inner.distr).__module__.startswith("scipy."):
            raise ValueError(
                'Cannot test an OrderedModel with this `distr`. Use "logit", "probit", or one of '
                "scipy's gumbel_l, gumbel_r and cauchy."
            )
        # statsmodels itself refuses text, or warns, unless the categories are given an order.
        is_ordered = hasattr(inner, "formula")
        likelihood = Ordinal(
            codes, levels, link, doubt="" if is_ordered else doubt_of_order(levels)
        )
    model = fit_likelihood(
        likelihood.take(np.arange(len(codes))),  # That drops any category without rows.
        design,
        source=source,
        description=description,
        offset=getattr(inner, "offset", None),
    )
    with np.errstate(all="ignore"):
        fitted = np.asarray(inner.predict(np.asarray(fit.params)))[np.arange(len(codes)), codes]
    return Conversion(with_covariance(fit, model), fitted, LIKELIHOOD_TOLERANCE, remedy=_REMEDY)


def levels_of(inner: Any) -> tuple[str, ...]:
    """Return the names of the categories. A formula has written each as y[name]."""
    if type(inner).__name__ == "OrderedModel":
        return tuple(map(name_of, pd.Index(inner.labels).tolist()))
    names = [str(inner._ynames_map[k]) for k in range(inner.J)]
    if hasattr(inner, "formula"):
        left = re.escape(inner.formula.split("~")[0].strip())
        names = [re.sub(rf"(?s){left}\[(.*)\]", r"\1", name) for name in names]
    return tuple(re.sub(r"^(-?\d+)\.0$", r"\1", name) for name in names)
