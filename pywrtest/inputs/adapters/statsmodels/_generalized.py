"""Reading the family and the offset of a generalized linear fit from statsmodels."""

from typing import Any

import numpy as np

from pywrtest.models.families._family import Family
from pywrtest.models.families._links import LINKS

GENERALIZED = ("GLM", "GLMGam", "GEE", "Logit", "Probit", "Poisson", "NegativeBinomial")

_FAMILIES = {
    "Gaussian": "gaussian",
    "Binomial": "binomial",
    "Poisson": "poisson",
    "NegativeBinomial": "negative_binomial",
    "Gamma": "gamma",
    "InverseGaussian": "inverse_gaussian",
}
_DISCRETE = {
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
}
_POWER_LINKS = ("power", "identity", "sqrt", "inversepower", "inversesquared")


def generalized_options(fit: Any) -> dict[str, Any]:
    """Return the `family` and the `offset` with which `fit_columns` reproduces the fit."""
    inner = fit.model
    kind = type(inner).__name__
    offset = np.zeros(len(inner.exog))
    for name in ("offset", "exposure"):  # statsmodels stores the logarithm of the exposure.
        values = getattr(inner, name, None)
        if values is not None:
            offset = offset + np.asarray(values)
    if kind in _DISCRETE:
        return {"family": Family.named(*_DISCRETE[kind]), "offset": offset}
    if kind == "NegativeBinomial":
        if inner.loglike_method == "nb1":
            raise TypeError(
                'Cannot test a NegativeBinomial fit with "nb1", which is not a generalized '
                'linear model. Use "nb2".'
            )
        alpha = 1.0 if inner.loglike_method == "geometric" else None
        return {"family": Family.named("negative_binomial", alpha=alpha), "offset": offset}
    quasi = kind != "GEE" and bool(fit.scale != 1)
    return {"family": _read_family(inner.family, quasi=quasi), "offset": offset}


def _read_family(family: Any, *, quasi: bool) -> Family:
    """Convert a statsmodels family and its link. A power link is represented by its exponent."""
    kind = type(family).__name__
    link_class = type(family.link).__name__.lower().replace("_", "")
    link: str | float = link_class
    if link_class in _POWER_LINKS:
        link = float(family.link.power) or "log"  # The power 0 stands for the logarithm.
    elif link_class == "cauchy":
        link = "cauchit"
    if kind not in (*_FAMILIES, "Tweedie") or not (link_class in _POWER_LINKS or link in LINKS):
        raise TypeError(
            f"Cannot test a fit with the family {kind} and the link {type(family.link).__name__}. "
            f"The families are {', '.join(_FAMILIES)} and Tweedie, with their usual links."
        )
    if kind == "Tweedie":
        return Family.with_power(family.var_power, link)
    return Family.named(_FAMILIES[kind], link, quasi=quasi, alpha=getattr(family, "alpha", None))
