"""What "with the findings added" means: terms for each finding, and any other suggested change."""

from dataclasses import dataclass, replace

import numpy as np

from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.basis._variables import Variable
from pywrtest.adaptive.diagnosis._candidates import Candidates
from pywrtest.adaptive.diagnosis._preference import prefer
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._remainder import Remainder

# A diffuse finding has no terms. It is represented by those of this many components, at most.
_STAND_INS = 10
_MAX_ENTRIES = 5 * 10**5  # Rows times components; with more, fewer stand in.


@dataclass(frozen=True, eq=False)
class Additions:
    """The changes that mend a model.

    Attributes
    ----------
    other
        A change of the link or of the response's scale, and whether an intercept is added.
    terms
        The terms of each finding, by its label, in the order of the findings.
    along_fit
        The label of a finding for which the square and the cube of the index are added, or "".
    variables
        The searched variables that the components name.
    incomplete
        The labels of the findings that these changes mend in part at most.
    """

    other: Change
    terms: tuple[tuple[str, Change], ...]
    along_fit: str
    variables: dict[str, Variable]
    incomplete: tuple[str, ...]

    def __bool__(self) -> bool:
        other = self.other
        return bool(self.terms or self.along_fit or other.link or other.response or other.intercept)

    def fewer(self) -> "Additions":
        """Return them without the last, for a model that could not be fitted with them all."""
        if self.along_fit:
            return replace(self, along_fit="", incomplete=(*self.incomplete, self.along_fit))
        if self.terms:
            incomplete = (*self.incomplete, self.terms[-1][0])
            return replace(self, terms=self.terms[:-1], incomplete=incomplete)
        return replace(self, other=Change())


def choose_additions(
    candidates: Candidates,
    found: list[Component],
    ranked: list[Component],
    suggested: Change | None,
) -> Additions:
    """Start from the `suggested` change, and give each other finding its best terms in turn.

    `found` lists the findings, and `ranked` all the components, the strongest first.
    """
    suggested = suggested or Change()
    has_new_scale = bool(suggested.link or suggested.response)
    remainder = candidates.model.remainder
    terms: list[tuple[str, Change]] = []

    def add(label: str, change: Change) -> None:
        nonlocal remainder
        terms.append((label, change))
        remainder = remainder.after(remainder.directions_of(change.stacked_columns))

    if suggested.terms:
        add(found[0].label if found else "the suggested term", suggested)
    in_suggestion = {piece.variable for term in suggested.terms for piece in term}
    along_fit, incomplete = "", []
    for finding in found:
        if finding.kind == "fit":
            along_fit = "" if has_new_scale else finding.label
        elif finding.variables:
            if {v.name for v in finding.variables} == in_suggestion:
                continue
            if change := _best_terms(candidates, finding, remainder, needs_merit=False):
                add(finding.label, change)
            else:
                incomplete.append(finding.label)
        elif finding.kind != "constant" and not has_new_scale:
            incomplete.append(finding.label)
            for component in _stand_ins(ranked, candidates.model.n):
                if change := _best_terms(candidates, component, remainder, needs_merit=True):
                    add(finding.label, change)
    intercept = any(finding.kind == "constant" for finding in found)
    other = Change(intercept=intercept, link=suggested.link, response=suggested.response)
    variables = {v.name: v for component in (*ranked, *found) for v in component.variables}
    return Additions(other, tuple(terms), along_fit, variables, tuple(incomplete))


def _stand_ins(ranked: list[Component], n: int) -> list[Component]:
    count = int(np.clip(_MAX_ENTRIES // n, 3, _STAND_INS))
    return [component for component in ranked if component.variables][:count]


def _best_terms(
    candidates: Candidates, component: Component, remainder: Remainder, needs_merit: bool
) -> Change | None:
    """Choose terms as a suggestion is chosen, given those that are added already."""
    changes = [
        replace(change, gain=remainder.gain(remainder.directions_of(change.stacked_columns)))
        for change in candidates.for_writing(component, remainder)
    ]
    best = max(changes, key=lambda change: change.merit, default=None)
    if best is None or (needs_merit and best.merit <= 0):
        return None
    return prefer(candidates.model, changes) or best
