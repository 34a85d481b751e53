"""Which change to suggest. The best terms are found here, and the model has the last word."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.diagnosis._candidates import Candidates
from pywrtest.adaptive.diagnosis._findings import Finding
from pywrtest.models.interface._changes import SUGGESTION_COST, Change, Clues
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
    own_terms, _ = _best_terms(candidates, leading, model.gain)
    clues = Clues(
        terms=own_terms or _stand_in(candidates, findings, ranked),
        leading_kind=leading.kind,
        unnamed_trend=own_terms is None and leading.is_trend,
        curves_along_fit=curves_along_fit,
        remainder=model.remainder,
        index=model.index,
        covariates=candidates.problem.covariates.variables,
        leading_variables=tuple(v.name for v in leading.variables),
    )
    return model.suggest(clues)


def _best_terms(
    candidates: Candidates, component: Component, gain_of: Callable[[Change], float]
) -> tuple[Change | None, float]:
    """Return the component's best candidate that gains anything, and its gain less its cost."""
    best, best_merit = None, -np.inf
    for change in candidates.for_writing(component, candidates.model.remainder):
        gain = gain_of(change)
        merit = gain - SUGGESTION_COST * change.complexity
        if gain > 1e-6 and merit > best_merit:
            best, best_merit = change, merit
    return best, best_merit


def _stand_in(
    candidates: Candidates, findings: list[Finding], ranked: list[Component]
) -> Change | None:
    """A departure along the fit, or a diffuse one, has no terms. Find those that explain most."""
    model = candidates.model
    named = [component for component in ranked if component.variables][:_STAND_INS]
    components = dict.fromkeys([*(finding.component for finding in findings), *named])
    # They are compared by one Newton step, since the model's own `gain` may have to refit.
    one_step = partial(ScoreModel.gain, model)
    merits = {c: _best_terms(candidates, c, one_step)[1] for c in components}
    best = max(merits, key=merits.__getitem__, default=None)
    if best is None or merits[best] <= 0:
        return None
    return _best_terms(candidates, best, model.gain)[0]
