"""Refitting statsmodels' autoregressions. The new terms become regressors that have no lags."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._linalg import spans
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.refits._mended import CannotRefit, Mended

_MAX_LAGS_OF_HAC = 40


def refit_autoregression(fit: Any, mended: Mended) -> Any:
    """Fit the mended model with the lags, the deterministic terms and the covariance of `fit`."""
    inner = fit.model
    name, data = type(inner).__name__, inner.data
    if split_outside_brackets(mended.formula, "~")[0] != quote_name(inner.endog_names, "Python"):
        raise CannotRefit(f"{name} cannot take the response and its lags on different scales")
    table = mended.table(pd.DataFrame(inner._x, columns=list(map(str, inner.exog_names))))
    terms = mended.columns(table, intercept=not spans(mended.first._fit.basis, np.ones(len(table))))
    is_new = [not any(np.allclose(x, old, atol=0) for old in inner._x.T) for x in terms.values.T]
    # The first rows only supply lags, so the values there are never read.
    new = terms.loc[:, is_new].set_axis(range(inner.hold_back, len(inner.endog)))
    new = new.reindex(range(len(inner.endog)), fill_value=0.0)
    options = {"trend": inner.trend, "seasonal": inner.seasonal, "period": inner.period}
    options |= {"hold_back": inner.hold_back, "deterministic": inner.deterministic}
    lags = inner.ar_lags or 0
    if name == "AutoReg":
        old_names = inner.exog_names[len(inner.exog_names) - _width(inner.exog) :]
        options["exog"] = _beside(inner.exog, old_names, new, data.row_labels)
    else:
        order = inner.dl_lags
        if name == "UECM":
            lags, order = max(inner.ar_lags), {key: max(own) for key, own in order.items()}
        options |= {
            "exog": data.orig_exog,
            "order": order or 0,
            "causal": name == "UECM" and inner.causal,
        }
        options["fixed"] = _beside(inner._fixed, inner._fixed_names, new, data.row_labels)
    endog = pd.Series(
        inner.endog, data.row_labels, name=getattr(data.orig_endog, "name", None) or "y"
    )
    refitted = type(inner)(endog, lags, **options).fit(use_t=fit.use_t, **_covariance_options(fit))
    return mended.with_variables(refitted, table)


def _width(values: Any) -> int:
    return 0 if values is None else values.shape[1]


def _beside(old: Any, names: Any, new: pd.DataFrame, index: Any) -> pd.DataFrame:
    if _width(old):
        new = pd.concat([pd.DataFrame(old, columns=list(names)), new], axis=1)
    return new if index is None else new.set_axis(index)


def _covariance_options(fit: Any) -> dict[str, Any]:
    """A fit does not keep its type of covariance, so find the one that gives its errors."""
    choices: list[dict[str, Any]] = [
        {"cov_type": kind} for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")
    ]
    choices += [
        {"cov_type": "HAC", "cov_kwds": {"maxlags": lags, "use_correction": corrects}}
        for lags, corrects in product(range(1, _MAX_LAGS_OF_HAC + 1), (False, True))
    ]
    for options in choices:
        if np.allclose(fit.model.fit(use_t=fit.use_t, **options).bse, fit.bse, rtol=1e-9, atol=0):
            return options
    raise CannotRefit("the first fit does not keep the options of its covariance")
