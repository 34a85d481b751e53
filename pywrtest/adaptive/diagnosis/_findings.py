"""The distinct findings: the strongest departure, then each that is significant given the earlier.

Components overlap, so one fault makes many of them significant. The finding is the one whose terms
explain most. The others are then tested again, with that one allowed for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pywrtest._linalg import chunk_slices, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.diagnosis._candidates import Candidates
from pywrtest.adaptive.diagnosis._functions import FunctionCache
from pywrtest.adaptive.statistic._combination import NullEvidence
from pywrtest.adaptive.statistic._scorer import Scorer
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._remainder import Remainder, orthonormal

MAX_FINDINGS = 5
_FINDING_COST = 3.0  # what each column must gain to count towards a finding
# A diffuse component with this log evidence is the finding, unless terms explain as much.
_CLEAR_EVIDENCE = 5.0
# These limit the time that a diagnosis takes.
_CONTENDERS = 4  # components that have all their terms tried, for each finding
# With more rows, components compete by their simplest term alone, and only once. The full contest
# would add a third to the time of a rejection.
_MAX_ROWS_FOR_ALL_CANDIDATES = 50_000
_MAX_ENTRIES = 2 * 10**7  # rows times test functions that may be held at once


@dataclass(frozen=True, eq=False)
class Finding:
    """A component, and what explains it best.

    Attributes
    ----------
    number
        Its place in `Evidence.components`.
    directions
        Orthonormal rows that span that explanation.
    merit
        What they gain, less their cost.
    before
        What was left of the scores before this finding.
    """

    number: int
    component: Component
    pvalue: float
    directions: Array
    merit: float
    before: Remainder


class FindingSelector:
    """It selects findings one after another, from the evidence of the data.

    Parameters
    ----------
    log_evidence : ndarray
        That of each joint test, in the data.
    null : NullEvidence
        What the bootstrap draws say of the components.
    level : float
        The adjusted p-value up to which a component is significant.
    """

    def __init__(
        self,
        problem: Problem,
        scorer: Scorer,
        log_evidence: Array,
        null: NullEvidence,
        level: float,
    ) -> None:
        self.model = problem.model
        self.bend = problem.predictions.bend if problem.predictions else None
        self.scorer = scorer
        self.evidence = scorer.search.evidence
        self.components = self.evidence.components
        self.log_evidence = log_evidence
        self.null = null
        self.level = level
        self.functions = FunctionCache(problem.model, scorer.search)
        self.candidates = Candidates(problem)
        self._max_functions = max(_MAX_ENTRIES // self.model.n, 8)

    def select(self, significant: list[int], pvalues: Array) -> list[Finding]:
        """Return the findings. `significant` lists numbers of components, the strongest first."""
        findings = self.forward(significant, significant, pvalues)
        if findings and self.components[significant[0]].kind == "diffuse":
            k = significant[0]
            strongest = self.log_evidence[self.evidence.owners == k].max()
            if strongest > max(_CLEAR_EVIDENCE, _total_merit(findings[:2])):
                return [self.examine(k, self.model.remainder, self.log_evidence, pvalues[k])]
        if self.model.n > _MAX_ROWS_FOR_ALL_CANDIDATES:
            return findings
        # The best single term may be a blend of two departures. So start again from the second
        # finding, and keep the better account.
        for _ in range(2):
            if len(findings) < 2 or findings[1].number not in significant:
                break
            other = self.forward([findings[1].number], significant, pvalues)
            if {f.number for f in other} == {f.number for f in findings}:
                return other if other[0].merit > findings[0].merit else findings
            if _total_merit(other) <= _total_merit(findings):
                break
            findings = other
        return findings

    def forward(self, first: list[int], significant: list[int], pvalues: Array) -> list[Finding]:
        """Take the best of the components `first`, and then add one finding after another.

        `significant` lists all the components that were significant at the start.
        """
        findings: list[Finding] = []
        remainder = self.model.remainder.without(self.bend)
        log_evidence, eligible = self.log_evidence, first
        while eligible and len(findings) < MAX_FINDINGS:
            named = [k for k in eligible if self.components[k].kind != "diffuse"]
            contenders = self._contenders(named, remainder) or eligible[:1]
            finding = self._best_of(contenders, remainder, log_evidence, pvalues)
            findings.append(finding)
            if not named:
                break
            remainder = remainder.after(self._everything_in(finding))
            log_evidence = self._evidence_left(remainder, significant)
            of_components = self.evidence.of_components(log_evidence)
            pvalues = self.null.pvalues(of_components, self.evidence.kind_numbers)
            pvalues = np.maximum(pvalues, finding.pvalue)
            # Two components in the same variables are one finding.
            taken = {f.component.subject or f.number for f in findings}
            eligible = [
                k
                for k in np.argsort(-of_components).tolist()
                if pvalues[k] <= self.level and (self.components[k].subject or k) not in taken
            ]
        return findings

    def pvalues_beside(self, directions: Array, significant: list[int]) -> Array:
        """Return the components' p-values once `directions` in the scores are allowed for."""
        if not directions.any() or all(self.components[k].kind == "diffuse" for k in significant):
            return np.full(len(self.components), float(directions.any() and bool(significant)))
        new = project_out(directions, self.model.nuisance)
        new /= np.sqrt(squared_norms(directions) + 1e-300)[:, None]
        left = self._evidence_left(self.model.remainder.after(orthonormal(new)), significant)
        return self.null.pvalues(self.evidence.of_components(left), self.evidence.kind_numbers)

    def pvalues_beside_level(self, significant: list[int]) -> Array:
        """Return the components' p-values once the level of some predictions is refitted."""
        if self.bend is None or all(self.components[k].kind == "diffuse" for k in significant):
            return np.zeros(len(self.components))
        left = self._evidence_left(self.model.remainder.without(self.bend), significant)
        return self.null.pvalues(self.evidence.of_components(left), self.evidence.kind_numbers)

    def best_functions(self, number: int, log_evidence: Array) -> Indices:
        """Return the numbers of the functions in a component's joint test of most evidence."""
        tests = np.flatnonzero(self.evidence.owners == number)
        return self.evidence.tests[tests[log_evidence[tests].argmax()]].functions

    def examine(
        self,
        number: int,
        remainder: Remainder,
        log_evidence: Array,
        pvalue: float,
        max_candidates: int | None = None,
    ) -> Finding:
        """Explain a component by its own test functions, or by one of its candidate terms.

        The test functions are bounded and so miss the tails, which plain terms can fit.
        """
        component = self.components[number]
        limit = min(self.model.residual_df // 2, self._max_functions)
        functions = self.functions(self.best_functions(number, log_evidence)[:limit])
        directions = orthonormal(remainder.orthogonalise(functions), 1e-7)
        merit = remainder.gain(directions) - _FINDING_COST * (len(directions) + 0.5)
        for columns, complexity in islice(self._plain_terms(component, remainder), max_candidates):
            others = remainder.directions_of(columns)
            other_merit = remainder.gain(others) - _FINDING_COST * complexity
            if round(other_merit, 6) > round(merit, 6):  # A tie goes to the earlier one.
                directions, merit = others, other_merit
        # A named variable is easier to act on, so it wins a near tie, unless it is in doubt.
        is_unnamed = component.kind == "fit" or (component.is_modified and not component.variables)
        doubt = is_unnamed + self.candidates.problem.doubt(v.name for v in component.variables)
        merit -= doubt * (_FINDING_COST + 0.2 * abs(merit))
        return Finding(number, component, pvalue, directions, merit, remainder)

    def _plain_terms(
        self, component: Component, remainder: Remainder
    ) -> Iterator[tuple[Array, float]]:
        """Yield the columns and the complexity of each, the simplest first."""
        if component.kind == "fit":
            powers = standardise(self.model.index) ** np.array([[2], [3]])
            yield powers[:1], self.model.df_of_column
            yield powers, 2 * self.model.df_of_column
        for change in self.candidates.for_measuring(component, remainder):
            yield change.stacked_columns, change.complexity

    def _contenders(self, named: list[int], remainder: Remainder) -> list[int]:
        """Keep those with the most evidence, and two more whose simplest term explains most."""
        affordable = max(2, _MAX_ENTRIES // (10 * self.model.n))
        if min(len(named), affordable) <= _CONTENDERS:
            return named[:affordable]

        def simplest_gain(number: int) -> float:
            simplest = next(self.candidates.for_measuring(self.components[number], remainder), None)
            if simplest is None:
                return 0.0
            return remainder.gain(remainder.directions_of(simplest.stacked_columns))

        others = sorted(named[_CONTENDERS : min(affordable, 40)], key=simplest_gain, reverse=True)
        return named[:_CONTENDERS] + others[:2]

    def _best_of(
        self, numbers: list[int], remainder: Remainder, log_evidence: Array, pvalues: Array
    ) -> Finding:
        def examine(number: int, max_candidates: int | None = None) -> Finding:
            return self.examine(number, remainder, log_evidence, pvalues[number], max_candidates)

        if self.model.n > _MAX_ROWS_FOR_ALL_CANDIDATES:
            return examine(max(numbers, key=lambda number: examine(number, 1).merit))
        return max(map(examine, numbers), key=lambda finding: finding.merit)

    def _everything_in(self, finding: Finding) -> Array:
        """Span the finding and all the test functions in its variables.

        Otherwise what its term misses would be found again under another name.
        """
        subject = finding.component.subject
        related = [
            k
            for k, component in enumerate(self.components)
            if k == finding.number or (subject and component.subject == subject)
        ]
        tests = np.flatnonzero(np.isin(self.evidence.owners, related))
        numbers = np.unique(np.concatenate([self.evidence.tests[t].functions for t in tests]))
        limit = min(self.model.residual_df // 6, self._max_functions)
        functions = np.vstack([finding.directions, self.functions(numbers[:limit].tolist())])
        return orthonormal(finding.before.orthogonalise(functions))

    def _evidence_left(self, remainder: Remainder, significant: list[int]) -> Array:
        """Return the log evidence of each joint test in `remainder`.

        If the dictionary does not hold every row, only the components that were `significant` at
        the start are tested again.
        """
        membership = self.evidence.membership
        count = membership.shape[1]
        numbers = np.arange(count)
        if not self.scorer.search.dictionary.has_every_row:
            named = [k for k in significant if self.components[k].kind != "diffuse"]
            wanted = np.concatenate([self.best_functions(k, self.log_evidence) for k in named])
            numbers = np.array(list(dict.fromkeys(wanted.tolist()))[: max(self._max_functions, 20)])
        spreads = remainder.unbiased_scores[None]
        if self.scorer.pools_variances:
            spreads = np.sqrt(np.mean(spreads**2, keepdims=True))
        # The variances of a weighted search are known to be unequal, so they are not pooled at all.
        shrinkage = 0.0 if self.scorer.search.weighting else self.scorer.shrinkage
        sums, variances = np.zeros((2, count, 1))
        for part in chunk_slices(len(numbers), self.model.n, 2**21):
            functions = remainder.orthogonalise(self.functions(numbers[part].tolist()))
            functions[squared_norms(functions) < 1e-3] = 0
            summer = Summer(functions, self.model.units.clusters, shrinkage)
            sums[numbers[part]], variances[numbers[part]] = summer(remainder.scores[None], spreads)
            if (known := self.scorer.variances) is not None:  # It keeps the share that is left.
                left = squared_norms(functions) / [self.functions.squares[k] for k in numbers[part]]
                variances[numbers[part], 0] = known[numbers[part]] * left.clip(1e-300)
        mean_squares = self.evidence.mean_squares(sums, variances)
        lacks_functions = membership @ ~np.isin(np.arange(count), numbers) > 0
        mean_squares[lacks_functions] = 0
        return self.evidence.of_tests(mean_squares)[:, 0]


def _total_merit(findings: list[Finding]) -> float:
    return sum(finding.merit for finding in findings)
