"""Which change to suggest. The best terms are found here, and the model has the last word."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.basis._variables import Number
from pywrtest.adaptive.diagnosis._candidates import Candidates
from pywrtest.adaptive.diagnosis._findings import Finding
from pywrtest.adaptive.diagnosis._preference import is_near_equal, prefer
from pywrtest.models.interface._changes import Change, Clues
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreModel

_STAND_INS = 3  # components that may supply a term for a finding that has none of its own


def suggest_change(
    candidates: Candidates,
    findings: list[Finding],
    ranked: list[Component],
    curves_along_fit: bool,
) -> Change | None:
    """Suggest a change for the first finding. `ranked` lists the components, strongest first."""
    model = candidates.model
    leading = findings[0].component if findings else Component("", "")
    own_terms = _best_terms(candidates, leading)
    terms = own_terms
    if terms is None or not terms.is_clear:
        other = _stand_in(candidates, findings, ranked)
        if (terms is None and not _is_in_doubt(candidates, leading)) or (other and other.is_clear):
            terms = other
    clues = Clues(
        terms=terms,
        leading_kind=leading.kind,
        unnamed_trend=own_terms is None and leading.is_trend,
        curves_along_fit=curves_along_fit,
        remainder=model.remainder,
        index=model.index,
        covariates=candidates.problem.covariates.variables,
        leading_variables=tuple(v.name for v in leading.variables),
    )
    change = model.suggest(clues)
    # A change that has no columns, such as another scale, is credited with what it corrects.
    if change and not change.gain and findings:
        gain = model.remainder.gain(findings[0].directions) * model.gain_scale
        return replace(change, gain=max(gain, terms.gain if terms else 0))
    return change


def single_curve(problem: Problem, name: str, several: Change, least_gain: float) -> Change | None:
    """Return one term in a number that does about as well as `several` curves together."""
    model, covariates = problem.model, problem.covariates
    if name not in covariates.names:
        return None
    number = Number.learn(name, covariates.values[:, covariates.names.index(name)], slice(None))
    several = replace(several, gain=model.gain(several))
    curves = _with_gains(Candidates(problem), Component("", "curvature", (number,)), model.gain)
    single = [curve for curve in curves if len(curve.terms) == 1 and curve.gain > least_gain]
    return prefer(model, [curve for curve in single if is_near_equal(model, curve, several)])


def _with_gains(
    candidates: Candidates, component: Component, gain_of: Callable[[Change], float]
) -> list[Change]:
    changes = candidates.for_formula(component, candidates.model.remainder)
    return [replace(change, gain=gain_of(change)) for change in changes]


def _best_terms(candidates: Candidates, component: Component) -> Change | None:
    model = candidates.model
    return prefer(model, _with_gains(candidates, component, model.gain))


def _is_in_doubt(candidates: Candidates, component: Component) -> bool:
    """Say whether it has an excluded instrument, or a fit that such instruments hardly move."""
    return candidates.problem.doubt(v.name for v in component.variables) >= 1


def _stand_in(
    candidates: Candidates, findings: list[Finding], ranked: list[Component]
) -> Change | None:
    """Find the terms that explain most, if the first finding has none that clearly help.

    A departure along the fit, or a diffuse one, has no terms of its own at all.
    """
    named = [c for c in ranked if c.variables and not _is_in_doubt(candidates, c)][:_STAND_INS]
    components = dict.fromkeys([*(finding.component for finding in findings), *named])
    # They are compared by one Newton step, since the model's own `gain` may have to refit.
    one_step = partial(ScoreModel.gain, candidates.model)
    merits = {
        c: max((change.merit for change in _with_gains(candidates, c, one_step)), default=0.0)
        for c in components
    }
    unclear = None
    for component in sorted(merits, key=merits.__getitem__, reverse=True):
        terms = _best_terms(candidates, component) if merits[component] > 0 else None
        if terms and terms.is_clear:
            return terms
        unclear = unclear or terms
    return unclear
