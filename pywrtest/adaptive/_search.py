"""The plan of a test: the weights to try, their prior, and the marks to try them on.

The marks have mean zero in every row under the null, so each weight's product with them has too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest._linalg import extend, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.adaptive._along_fit import WIDTH
from pywrtest.adaptive._dictionary import Dictionary
from pywrtest.adaptive._evidence import Evidence
from pywrtest.adaptive._variables import Factor, Variable, variables_of
from pywrtest.adaptive._weighting import Weighting, weighted
from pywrtest.models._groups import Groups
from pywrtest.models._problem import Problem
from pywrtest.models.least_squares._null import NullModel
from pywrtest.models.least_squares._target import Target

# Between |eta|, which resists heavy tails, and eta^2, which is best for normal errors.
SIZE_POWER = 1.5
FEW_CLUSTERS = 200


@dataclass(frozen=True, eq=False)
class Search:
    """What is searched for, and in which marks. `target.nuisance` spans the constant."""

    null: NullModel
    target: Target
    constant: Array | None  # its part outside the model, as a unit vector
    dictionary: Dictionary
    evidence: Evidence
    weighting: Weighting | None = None  # that gave `null`, if it is not the user's own fit

    @classmethod
    def plan(
        cls,
        problem: Problem,
        sample: Indices | slice,
        reweight: bool = False,
        variables: list[Variable] | None = None,
        fewer: Indices | None = None,
    ) -> "Search":
        """The weights are learnt on the rows `sample`, as any `variables` were; with `reweight`, so
        may the variance be. `fewer` rows may serve to make the weights orthonormal."""
        null, target = problem.null, problem.target
        variables = variables or variables_of(problem.covariates, null.observed.index[0], sample)
        if weighting := (weighted(problem, variables, sample) if reweight else None):
            null, target = weighting.null, Target.of("mean", weighting.null)
        target, constant = _with_constant(target)
        dictionary = Dictionary.build(
            problem.covariates.values,
            variables,
            target,
            null.observed.index[0],
            sample if fewer is None else fewer,
            _kind(problem, constant is None),
            problem.structure.clusters,
        )
        if not dictionary.groups:
            raise NothingToTest(
                "There is nothing to test: the model already holds every departure that "
                "`spec_test` looks for. Name other variables in `covariates`."
            )
        evidence = Evidence.of(dictionary.groups, WIDTH + len(dictionary.weights))
        return cls(null, target, constant, dictionary, evidence, weighting)

    def unweighted(self, problem: Problem) -> "Search":
        """The same search in the model as the user fitted it, which is what advice is about."""
        if self.weighting is None:
            return self
        (target, constant), dictionary = _with_constant(problem.target), self.dictionary
        if isinstance(dictionary.sample, slice):
            weights = project_out(
                problem.null.transform(dictionary.weights * self.weighting.ratios), target.nuisance
            )
            weights /= np.sqrt(squared_norms(weights) + 1e-300)[:, None]
            dictionary = replace(dictionary, weights=weights, nuisance=target.nuisance)
        return Search(problem.null, target, constant, dictionary, self.evidence)

    @property
    def residual_df(self) -> int:
        effects = self.null.effects
        return self.null.n - self.target.nuisance.shape[1] - (effects.rank if effects else 0)

    @cached_property
    def lacks(self) -> Callable[[Variable], bool]:
        """Whether the model leaves out a variable, or some of its levels. Answers are kept."""
        target = self.target

        @cache
        def lacks(v: Variable) -> bool:
            if isinstance(v, Factor):
                return not target.holds(1.0 * (v.column == np.arange(1, v.width)[:, None]))
            return not target.holds(v.unbounded(slice(None)))

        return lacks

    def among(self, clusters: Groups, along: Array, fixed: Array) -> "Search":
        """The search with its evidence suited to few clusters, from the weights times the marks."""
        if clusters.count > FEW_CLUSTERS:
            return self
        along, fixed = clusters.sums(along), clusters.sums(fixed)
        along /= np.sqrt(squared_norms(along) + 1e-300)[:, None]
        return replace(self, evidence=self.evidence.among_few(np.vstack([along, fixed])))

    def sizes(self, residuals: Array) -> Array:
        """|eta|^1.5, with the shrinkage of high-leverage residuals undone."""
        sizes = np.abs(residuals * self.null.leverage_correction)
        return sizes * np.sqrt(sizes)

    def marks(self, residuals: Array) -> Array:
        """Residuals, or their sizes, with nothing left along the nuisance directions."""
        if self.target.of_sizes:
            return project_out(self.sizes(residuals), self.target.nuisance)
        return (
            residuals if self.constant is None else project_out(residuals, self.constant[:, None])
        )


def _kind(problem: Problem, has_intercept: bool) -> str:
    """One of `_along_fit.KINDS`. In a sparse model, omitted effects blur the link."""
    outcome = problem.null.fit.outcome
    if problem.target.name == "variance":
        return "variance"
    if not has_intercept:
        return "no intercept"
    if outcome is None or outcome.family.is_least_squares or problem.sparse:
        return "plain"
    return "binomial link" if outcome.family.name == "binomial" else "link"


def _with_constant(target: Target) -> tuple[Target, Array | None]:
    ones = np.ones(target.null.n)
    nuisance = (
        target.nuisance if target.holds(ones) else extend(target.nuisance, target.effect(ones))
    )
    constant = None if nuisance is target.nuisance else nuisance[:, -1].copy()
    return replace(target, nuisance=nuisance), constant
