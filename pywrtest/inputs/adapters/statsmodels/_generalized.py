"""The family, weights and offset of a generalized linear fit."""

from typing import Any

import numpy as np

from pywrtest.models.families._family import Family
from pywrtest.models.families._links import LINKS

GENERALIZED = ("GLM", "GEE", "Logit", "Probit", "Poisson", "NegativeBinomial")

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
    inner, kind = fit.model, type(fit.model).__name__
    known = [getattr(inner, name, None) for name in ("offset", "exposure")]  # the second is a log
    offset = sum(
        (np.asarray(part) for part in known if part is not None), np.zeros(len(inner.exog))
    )
    if kind in _DISCRETE:
        return {"family": Family.named(*_DISCRETE[kind]), "offset": offset}
    if kind == "NegativeBinomial":
        if inner.loglike_method == "nb1":
            raise TypeError(
                'Cannot test a NegativeBinomial fit with "nb1", which is no generalized '
                'linear model. Use "nb2".'
            )
        alpha = 1.0 if inner.loglike_method == "geometric" else None
        return {"family": Family.named("negative_binomial", alpha=alpha), "offset": offset}
    if kind == "GEE":
        return {"family": _family(inner.family, False), "offset": offset, "weights": inner.weights}
    return {
        "family": _family(inner.family, bool(fit.scale != 1)),
        "offset": offset,
        "weights": inner.var_weights * inner.n_trials,
        "frequencies": inner.freq_weights,
    }


def _family(family: Any, quasi: bool) -> Family:
    kind, link = type(family).__name__, type(family.link).__name__.lower().replace("_", "")
    named = (
        float(family.link.power) if link in _POWER_LINKS else {"cauchy": "cauchit"}.get(link, link)
    )
    if kind not in _FAMILIES or not (link in _POWER_LINKS or named in LINKS):
        raise TypeError(
            f"Cannot test a fit with the family {kind} and the link {type(family.link).__name__}. "
            f"The families are {', '.join(_FAMILIES)}, with their usual links."
        )
    return Family.named(
        _FAMILIES[kind], named or "log", quasi=quasi, alpha=getattr(family, "alpha", None)
    )
