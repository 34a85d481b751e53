"""Distinct findings: the strongest departure, then each that is significant beside the earlier.

Components overlap, so one fault makes many significant. Among those, the one whose simplest term
explains most is the finding; the others are then tested again with it allowed for.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from pywrtest._linalg import blocks, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.adaptive._along_fit import WIDTH, along_fit
from pywrtest.adaptive._candidates import Candidate, candidates
from pywrtest.adaptive._dictionary import Component
from pywrtest.adaptive._remainder import Remainder, orthonormal
from pywrtest.adaptive._scores import Units, moderated
from pywrtest.models._changes import Change, VariableInfo
from pywrtest.models._problem import Problem
from pywrtest.resampling._bootstrap import bootstrap_pvalue
from pywrtest.resampling._clusters import Clusters

MAX_FINDINGS = 5
# What a column must gain, to name a finding and to be chosen for the term that mends it.
_COST, TERM_COST = 3.0, 2.5
_CLEAR = 5.0  # log evidence from which a pool may be the finding, if no terms explain as much
_RIVALS = 4  # components whose terms are all tried for each finding
_MANY_ROWS = 50_000  # beyond, rivals compete by their plainest term, and in one search
_BUDGET = 2 * 10**7  # rows times weights that may be made in full


@dataclass(frozen=True, eq=False)
class Finding:
    """`basis` spans what explains it best, of what was left `before` it."""

    number: int
    component: Component
    pvalue: float
    basis: Array
    merit: float
    before: Remainder
    variable_info: Mapping[str, VariableInfo]

    @cached_property
    def _best(self) -> tuple[Candidate | None, float]:
        best, most = None, -np.inf
        for candidate in candidates(self.component, self.before, self.variable_info):
            gain = self.before.gain(self.before.basis_of(candidate.columns))
            if gain > 1e-6 and (merit := gain - TERM_COST * candidate.cost) > most:
                best, most = candidate, merit
        return best, most

    @property
    def candidate(self) -> Candidate | None:
        """The best term for it, if any helps."""
        return self._best[0]

    @property
    def mend(self) -> Change | None:
        return self.candidate.mend if self.candidate else None

    @property
    def mend_merit(self) -> float:
        return self._best[1]


class Inquiry:
    """The evidence of the data, and the means to weigh it again."""

    def __init__(self, units: Units, problem: Problem, groups: Array, maxima: Array) -> None:
        self.search, self.problem, self.units = units.search.unweighted(problem), problem, units
        self.groups, self.maxima, self.evidence = groups, maxima, units.search.evidence
        self.start, null = Remainder.of(self.search), self.search.null
        self.index = null.observed.index[0]
        self._weights: dict[int, Array] = {}

    @cached_property
    def _along(self) -> Array:
        return along_fit(self.index[None])[:, 0]

    def weights(self, numbers: Iterable[int]) -> Array:
        """Some weights in every row, outside the model."""
        dictionary, wanted = self.search.dictionary, list(numbers)
        new = np.array([k for k in wanted if k not in self._weights], dtype=np.intp)
        along, others = new[new < WIDTH], new[new >= WIDTH]
        if len(along):
            self._keep(along, self._along[along])
        if isinstance(dictionary.sample, slice):
            self._weights.update((k, dictionary.weights[k - WIDTH]) for k in others.tolist())
        elif len(others):
            self._keep(others, standardise(dictionary.functions(others - WIDTH)))
        return np.array([self._weights[k] for k in wanted]).reshape(-1, len(self.index))

    def _keep(self, numbers: Indices, functions: Array) -> None:
        weights = self.start.outside(functions) / np.sqrt(len(self.index))
        self._weights.update(zip(numbers.tolist(), weights, strict=True))

    def weights_of(self, component: int, groups: Array | None = None) -> Indices:
        """Those of a component's group with the most evidence."""
        own = np.flatnonzero(self.evidence.owners == component)
        best = own[(self.groups if groups is None else groups)[own].argmax()]
        return self.evidence.groups[best].weights

    def findings(self, significant: list[int], pvalues: Array, level: float) -> list[Finding]:
        """`significant` numbers the components that are so, strongest first.

        The best single term may be a blend of two departures. So the search starts again from its
        second finding, and the better account of the two is kept.
        """
        best = self.forward(significant, significant, pvalues, level)
        if best and self.evidence.components[top := significant[0]].kind == "diffuse":
            pooled = self.groups[self.evidence.owners == top].max()
            if pooled > max(_CLEAR, sum(finding.merit for finding in best[:2])):
                return [self.examine(top, self.start, self.groups, pvalues[top])]
        for _ in range(2 * (len(self.index) <= _MANY_ROWS)):
            if len(best) < 2 or best[1].number not in significant:
                break
            other = self.forward([best[1].number], significant, pvalues, level)
            same = {f.number for f in other} == {f.number for f in best}
            merits = [sum(f.merit for f in (one[:1] if same else one)) for one in (best, other)]
            best = other if merits[1] > merits[0] else best
            if same or best is not other:
                break
        return best

    def forward(
        self, significant: list[int], watched: list[int], pvalues: Array, level: float
    ) -> list[Finding]:
        """The best of `significant`, then one finding after another."""
        found: list[Finding] = []
        remainder, groups, components = self.start, self.groups, self.evidence.components
        terms = 1 if len(self.index) > _MANY_ROWS else None
        while significant and len(found) < MAX_FINDINGS:
            named = [k for k in significant if components[k].kind != "diffuse"]
            rivals = self._rivals(named, remainder) or significant[:1]
            tried = [self.examine(k, remainder, groups, pvalues[k], terms=terms) for k in rivals]
            if terms:
                k = max(tried, key=lambda finding: finding.merit).number
                tried = [self.examine(k, remainder, groups, pvalues[k])]
            found.append(best := max(tried, key=lambda finding: finding.merit))
            if not named:
                break
            remainder = remainder.after(self._allowance(best, remainder))
            groups = self._conditional(remainder, watched)
            logs = self.evidence.of_components(groups[:, None], None)[1]
            pvalues = np.maximum(bootstrap_pvalue(logs, self.maxima), best.pvalue)
            taken = {finding.component.variables or finding.number for finding in found}
            significant = [
                k
                for k in np.argsort(-logs).tolist()
                if pvalues[k] <= level and (components[k].variables or k) not in taken
            ]
        return found

    def _rivals(self, named: list[int], remainder: Remainder) -> list[int]:
        """Those with the most evidence, and those whose plainest term explains most."""
        room = max(2, _BUDGET // (10 * len(self.index)))
        if len(named) <= _RIVALS or room <= _RIVALS:
            return named[:room]

        def gain(number: int) -> float:
            plainest = next(candidates(self.evidence.components[number], remainder), None)
            return remainder.gain(remainder.basis_of(plainest.columns)) if plainest else 0.0

        others = sorted(named[_RIVALS : min(room, 40)], key=gain, reverse=True)
        return named[:_RIVALS] + others[:2]

    def examine(
        self,
        number: int,
        remainder: Remainder,
        groups: Array,
        pvalue: float,
        *,
        terms: int | None = None,
    ) -> Finding:
        """Try the component's own weights, and so many of its plainest `terms`, or all."""
        component = self.evidence.components[number]
        numbers = self.weights_of(number, groups)[
            : min(self.search.residual_df // 2, max(_BUDGET // len(self.index), 8))
        ]
        own = orthonormal(remainder.beyond_found(self.weights(numbers)), 10)
        # Bounded weights miss the tails, so plain terms are tried too.
        options = [(own, remainder.gain(own) - _COST * (len(own) + 0.5))]
        if component.kind == "fit" and terms != 0:
            for top in (2, 3):
                basis = remainder.basis_of(
                    standardise(self.index) ** np.arange(2, top + 1)[:, None]
                )
                options.append((basis, remainder.gain(basis) - _COST * (top - 1)))
        for candidate in islice(candidates(component, remainder), terms):
            basis = remainder.basis_of(candidate.columns)
            options.append((basis, remainder.gain(basis) - _COST * candidate.cost))
            options = [max(options, key=lambda option: round(option[1], 6))]
        basis, merit = max(options, key=lambda option: option[1])
        if component.kind == "fit":  # a named variable is a plainer story
            merit -= _COST + 0.2 * abs(merit)
        return Finding(
            number, component, pvalue, basis, merit, remainder, self.problem.variable_info
        )

    def _allowance(self, finding: Finding, remainder: Remainder) -> Array:
        """All of a finding's weights, lest what its term misses be found under another name."""
        own = [
            k
            for k, c in enumerate(self.evidence.components)
            if c is finding.component
            or (c.variables and c.variables == finding.component.variables)
        ]
        numbers = {
            k
            for g in np.flatnonzero(np.isin(self.evidence.owners, own))
            for k in self.evidence.groups[g].weights
        }
        limit = min(self.search.residual_df // 6, max(_BUDGET // len(self.index), 8))
        weights = np.vstack([finding.basis, self.weights(sorted(numbers)[:limit])])
        return orthonormal(remainder.beyond_found(weights), 100)

    def _conditional(self, remainder: Remainder, watched: list[int]) -> Array:
        """Each group's evidence in what is left. With many rows, only that of `watched`."""
        evidence, n = self.evidence, len(self.index)
        numbers = np.arange(evidence.membership.shape[1])
        if not isinstance(self.search.dictionary.sample, slice):
            named = [
                self.weights_of(k) for k in watched if evidence.components[k].kind != "diffuse"
            ]
            numbers = np.array(
                list(dict.fromkeys(np.concatenate(named).tolist()))[: max(_BUDGET // n, 20)]
            )
        squares, variances = np.zeros((2, evidence.membership.shape[1]))
        for part in blocks(len(numbers), n, 2**21):
            weights = remainder.beyond_found(self.weights(numbers[part]))
            weights[squared_norms(weights) < 1e-3] = 0
            squares[numbers[part]] = (weights @ remainder.marks) ** 2
            variances[numbers[part]] = self._variances(weights, remainder)
        ratios = (evidence.membership @ squares) / (evidence.membership @ variances + 1e-300)
        whole = evidence.membership @ np.isin(np.arange(len(squares)), numbers) == np.diff(
            evidence.membership.indptr
        )
        return evidence.of_groups((ratios * whole)[:, None])[:, 0]

    def _variances(self, weights: Array, remainder: Remainder) -> Array:
        marks = remainder.marks / np.sqrt(np.maximum(1 - remainder.leverage, 0.02))
        if ways := self.problem.structure.clusters:
            return Clusters(ways).variances(weights * marks)
        pooled = squared_norms(weights) * np.mean(marks**2)
        if not getattr(self.units, "robust", True):
            return pooled
        trust = 1 if self.units.search.weighting else self.units.trust
        return moderated(weights**2 @ marks**2, pooled, trust)
