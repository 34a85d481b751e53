"""What to fit instead, when a generalized linear model's link or variance is the suspect."""

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._ordering import standardise
from pywrtest.adaptive._dictionary import Component
from pywrtest.adaptive._evidence import CONSTANT
from pywrtest.adaptive._scores import Scores
from pywrtest.adaptive._search import Search
from pywrtest.models._changes import Change
from pywrtest.models._fit import Outcome
from pywrtest.models.families._family import Family
from pywrtest.models.glm._pearson import ExcessNull


def advice(search: Search, findings: list[Component], mend: Change | None) -> str:
    outcome = search.null.fit.outcome
    if outcome is None:
        return ""
    if isinstance(search.null, ExcessNull):
        return _on_the_variance(search.null, outcome, findings)
    suspect = f"the {outcome.family.link.name} link itself is the suspect"
    if mend and mend.link:
        return f"{suspect}: the {mend.link} link fits better"
    return f"{suspect}, though no other link fits much better" * bool(
        findings and findings[0].kind == "fit"
    )


def constant_label(search: Search, scores: Scores) -> str:
    """What it means that the marks do not average zero."""
    if not isinstance(search.null, ExcessNull):
        return CONSTANT.label
    return (
        "overdispersion"
        if scores.constant is not None and scores.constant[0] > 0
        else "underdispersion"
    )


def _on_the_variance(null: ExcessNull, outcome: Outcome, significant: list[Component]) -> str:
    family, plain = outcome.family, null.unwhitened
    robust = "robust standard errors"
    if CONSTANT in significant:
        ratio = float(squared_norms(plain.residuals)) / (plain.n - plain.fit.rank)
        quasi = "quasi-binomial" if family.name == "binomial" else "quasi-Poisson"
        wider = {"poisson": "the negative binomial family, ", "binomial": "a beta-binomial model, "}
        first = wider.get(family.name, "") * (ratio > 1)
        remedy = (
            f"{first}a {quasi} fit"
            if family.name in wider
            else "a larger alpha"
            if ratio > 1
            else "a smaller alpha"
        )
        return f"the variance is {ratio:.3g} times the family's: use {remedy} or {robust}"
    if significant and significant[0].kind == "fit":
        faster = bool(null.residuals @ standardise(np.log(outcome.mean)) > 0)
        pace, remedy = "faster" if faster else "more slowly", _neighbour(family, faster)
        return f"the variance grows {pace} with the mean than the family's: {remedy}use {robust}"
    return f"the dispersion is not the same in all rows: model it, or use {robust}"


def _neighbour(family: Family, faster: bool) -> str:
    """The family whose variance is the next power of the mean."""
    if family.name == "binomial":
        return ""
    if family.name == "negative_binomial":
        return "" if faster else "try a quasi-Poisson fit, or "
    steps = {
        1: ("Gaussian", "negative binomial or gamma"),
        2: ("quasi-Poisson", "inverse Gaussian"),
        3: ("gamma", ""),
    }
    name = steps[int(family.power)][int(faster)]
    return f"try the {name} family, or " if name else ""
