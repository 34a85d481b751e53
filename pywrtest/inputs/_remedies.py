"""How the remedy for a wrong variance is written, in the language of the user's fit."""

import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.models.dispersion._excess import has_fixed_alpha
from pywrtest.models.interface._problem import Problem


def advice_with_call(model: Model, problem: Problem, advice: str, table: pd.DataFrame) -> str:
    """Add the call that would follow the advice of a test of the variance, given its components."""
    found = table[table.finding > 0].sort_values("finding")
    labels, outcome = set(found.component), model._fit.outcome
    family = outcome.family.name if outcome else "gaussian"
    is_mixed = model._metadata.dependence.random is not None
    is_fixed = outcome and not is_mixed and has_fixed_alpha(outcome.family)
    if is_fixed and {"zeros", "constant"} & set(found.kind):
        call = _for_fixed_alpha(model)
    elif "too few zeros" in labels:
        call = _for_few_zeros(model, family, is_mixed)
    elif "excess zeros" in labels:
        call = _for_zeros(model, family, is_mixed, "overdispersion" in labels)
    elif "constant" in set(found.kind):
        call = _for_dispersion(model, family, is_mixed, "overdispersion" in labels)
    else:
        names = dict.fromkeys(name for variables in found.variables for name in variables)
        if found.kind.iloc[:1].eq("diffuse").any():
            names = dict.fromkeys(problem.covariates.variables)
        call = _for_unequal(model, problem, family, list(names)) if is_mixed else ""
    return f"{advice}. {call}" if call else advice


def _for_fixed_alpha(model: Model) -> str:
    if model._source.language == "R":
        return "In MASS: glm.nb()"
    return "In statsmodels: NegativeBinomial, the model and not the family of GLM"


def _for_zeros(model: Model, family: str, is_mixed: bool, is_dispersed: bool) -> str:
    is_wide = is_dispersed or family == "negative_binomial"
    if model._source.language != "R":
        name = "ZeroInflatedNegativeBinomialP" if is_wide else "ZeroInflatedPoisson"
        return "" if family == "binomial" else f"In statsmodels: {name}"
    if family == "binomial":
        name = "betabinomial" if is_wide else "binomial"
    elif is_mixed or model._source.library == "glmmTMB":
        name = "nbinom2" if is_wide else "poisson"
    else:
        return f'In pscl: zeroinfl(..., dist = "{"negbin" if is_wide else "poisson"}")'
    return f"In glmmTMB: family = {name}, ziformula = ~ 1"


def _for_few_zeros(model: Model, family: str, is_mixed: bool) -> str:
    if family == "binomial":
        return ""
    if model._source.language != "R":
        is_wide = family == "negative_binomial"
        if model.response.all():
            return f"In statsmodels: TruncatedLF{'NegativeBinomialP' if is_wide else 'Poisson'}"
        return "In statsmodels: HurdleCountModel" + '(..., dist="negbin")' * is_wide
    name = "nbinom2" if family == "negative_binomial" else "poisson"
    hurdle = "" if model.response.all() else ", ziformula = ~ 1"
    return f"In glmmTMB: family = truncated_{name}{hurdle}"


def _for_dispersion(model: Model, family: str, is_mixed: bool, is_over: bool) -> str:
    library = model._source.library
    if model._source.language != "R":
        if family != "poisson" or not is_over:
            return ""
        return "In statsmodels: NegativeBinomial" if library == "statsmodels" else ""
    if family == "poisson" and is_over and library != "glmmTMB":
        return "In lme4: glmer.nb()" if is_mixed else "In MASS: glm.nb()"
    wider = {"poisson": "nbinom2", "binomial": "betabinomial", "negative_binomial": "nbinom1"}
    if is_over or family == "negative_binomial":
        return f"In glmmTMB: family = {wider[family]}"
    return "In glmmTMB: family = compois" if family == "poisson" and is_mixed else ""


def _for_unequal(model: Model, problem: Problem, family: str, names: list[str]) -> str:
    """Model the variance of a mixed model by these variables; if there are none, by the mean."""
    if model._source.language != "R":
        return (
            "This library has no model of that variance: try another scale for the response, or "
            "least squares with `cluster` and `variance`"
        )
    codes, covariates = [problem.info(name).code for name in names], problem.covariates
    if family == "gaussian" and not codes:
        return "In nlme: lme(..., weights = varPower())"
    if model._source.library in ("lme", "gls"):
        functions = [
            f"varIdent(form = ~ 1 | {code})"
            if name in covariates.factors
            else f"varExp(form = ~ {code})"
            for name, code in zip(names, codes, strict=True)
        ]
        joined = ", ".join(functions)
        return f"In nlme: weights = {joined if len(names) == 1 else f'varComb({joined})'}"
    wider = {"poisson": "family = nbinom2, ", "binomial": "family = betabinomial, "}.get(family, "")
    if (outcome := model._fit.outcome) and outcome.family.free:
        wider = "family = nbinom1, " if family == "poisson" else wider
    if not codes:
        is_count = family in ("poisson", "negative_binomial")
        return "In glmmTMB: family = nbinom1, or nbinom2" if is_count else ""
    return f"In glmmTMB: {wider}dispformula = ~ {' + '.join(codes)}"
