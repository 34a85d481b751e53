"""How the remedy for a wrong variance is written, in the language of the user's fit."""

import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.models.dispersion._excess import FamilyExcess
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreModel


def advice_with_call(model: Model, problem: Problem, advice: str, table: pd.DataFrame) -> str:
    """Add the call that would follow the advice of a test of the variance, given its components."""
    found = table[table.finding > 0].sort_values("finding")
    labels, outcome = set(found.component), model._fit.outcome
    family = outcome.family.name if outcome else "gaussian"
    is_mixed = model._metadata.dependence.random is not None
    if {"zeros", "constant"} & set(found.kind) and (alpha := _alpha_of_user(model, is_mixed)):
        return _for_fixed_alpha(model, alpha)
    if "too few zeros" in labels:
        call = _for_few_zeros(model, family, is_mixed)
    elif "excess zeros" in labels:
        call = _for_zeros(model, family, is_mixed, "overdispersion" in labels)
    elif "constant" in set(found.kind):
        call = _for_dispersion(model, family, is_mixed, "overdispersion" in labels)
    else:
        names = dict.fromkeys(name for variables in found.variables for name in variables)
        if found.kind.iloc[:1].eq("diffuse").any():
            names = dict.fromkeys(problem.covariates.variables)
        bent = {name for names in found.variables[found.kind == "curvature"] for name in names}
        call = _for_unequal(model, problem, family, list(names), bent) if is_mixed else ""
    penalised = model._source.penalised
    if call and penalised and penalised.dialect == "mgcv" and not call.startswith("In mgcv"):
        call += ", with a spline such as splines::ns(x, 5) in the place of each smooth"
    return f"{advice}. {call}" if call else advice


def _alpha_of_user(model: Model, is_mixed: bool) -> float:
    """Return a negative binomial alpha that nobody has estimated, or else zero."""
    outcome = model._fit.outcome
    if not outcome or is_mixed or model._metadata.estimated_alpha:
        return 0.0
    family = outcome.family
    is_fixed = family.name == "negative_binomial" and not (family.estimates_alpha or family.free)
    return family.alpha if is_fixed else 0.0


def _for_fixed_alpha(model: Model, alpha: float) -> str:
    call = "In statsmodels: NegativeBinomial, the model and not the family of GLM"
    if model._source.language == "R":
        call = "In mgcv: family = nb()" if _has_mgcv_families(model) else "In MASS: glm.nb()"
    return (
        f"this fit has alpha (1 / theta) fixed at {alpha:.3g}. A wrong alpha gives a wrong "
        f"variance and a wrong number of zeros, so estimate it, and test again. {call}"
    )


def _has_mgcv_families(model: Model) -> bool:
    """`gamm` does not take mgcv's own families."""
    return model._source.library in ("gam", "bam")


def _for_zeros(model: Model, family: str, is_mixed: bool, is_dispersed: bool) -> str:
    is_wide = is_dispersed or family == "negative_binomial"
    if model._source.language != "R":
        name = "ZeroInflatedNegativeBinomialP" if is_wide else "ZeroInflatedPoisson"
        return "" if family == "binomial" else f"In statsmodels: {name}"
    if family == "binomial":
        name = "betabinomial" if is_wide else "binomial"
    elif _has_mgcv_families(model) and not is_wide:
        return "In mgcv: family = ziP()"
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
    if family == "poisson" and is_over and _has_mgcv_families(model):
        return "In mgcv: family = nb()"
    if family == "poisson" and is_over and library != "glmmTMB":
        return "In lme4: glmer.nb()" if is_mixed else "In MASS: glm.nb()"
    wider = {"poisson": "nbinom2", "binomial": "betabinomial", "negative_binomial": "nbinom1"}
    if is_over or family == "negative_binomial":
        return f"In glmmTMB: family = {wider[family]}"
    return "In glmmTMB: family = compois" if family == "poisson" and is_mixed else ""


def _for_other_growth(tested: ScoreModel) -> str:
    """Name a family of counts whose variance grows with the mean more as that of the data does.

    The variance of nbinom1 is that of a quasi-Poisson fit, and that of nbinom2 grows faster.
    """
    if not isinstance(tested, FamilyExcess):
        return ""
    family = tested.outcome.family
    if family.name == "poisson" and not family.free:
        return "In glmmTMB: family = nbinom1, or nbinom2"
    if family.name == "poisson" and tested.grows_faster:
        return "In glmmTMB: family = nbinom2"
    if family.name == "negative_binomial" and not tested.grows_faster:
        return "In glmmTMB: family = nbinom1"
    return ""


def _for_unequal(
    model: Model, problem: Problem, family: str, names: list[str], bent: set[str]
) -> str:
    """Model the variance of a mixed model by these variables; if there are none, by the mean.

    The variance is curved in those that are `bent`, so they get a square too.
    """
    if model._source.language != "R":
        return (
            "This library has no model of that variance: try another scale for the response, or "
            "least squares with `cluster` and `variance`"
        )
    factors = problem.covariates.factors
    terms = [(problem.info(name).code, name in factors) for name in names]
    curved = (name for name in names if name in bent and name not in factors)
    terms += [(f"I({problem.info(name).code}^2)", False) for name in curved]
    codes = [code for code, _ in terms]
    if family == "gaussian" and not codes:
        return "In nlme: lme(..., weights = varPower())"
    if model._source.library in ("lme", "gls"):
        functions = [
            f"varIdent(form = ~ 1 | {code})" if is_factor else f"varExp(form = ~ {code})"
            for code, is_factor in terms
        ]
        joined = ", ".join(functions)
        return f"In nlme: weights = {joined if len(terms) == 1 else f'varComb({joined})'}"
    wider = {"poisson": "family = nbinom2, ", "binomial": "family = betabinomial, "}.get(family, "")
    if (outcome := model._fit.outcome) and outcome.family.free:
        wider = "family = nbinom1, " if family == "poisson" else wider
    if not codes:
        return _for_other_growth(problem.model)
    return f"In glmmTMB: {wider}dispformula = ~ {' + '.join(codes)}"
