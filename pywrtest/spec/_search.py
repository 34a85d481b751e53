"""The plan of a test: the weights to try, their prior, and the marks to try them on.

The marks have mean zero in every row under the null, so each weight's product with them has too.
"""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import extend, project_out
from pywrtest._types import Array, Indices
from pywrtest.models._null import NullModel
from pywrtest.models._problem import Problem
from pywrtest.models._target import Target
from pywrtest.spec._along_fit import WIDTH
from pywrtest.spec._dictionary import Dictionary
from pywrtest.spec._evidence import Evidence

# Between |eta|, which resists heavy tails, and eta^2, which is best for normal errors.
SIZE_POWER = 1.5


@dataclass(frozen=True, eq=False)
class Search:
    """What is searched for, and in which marks. `target.nuisance` spans the constant."""

    null: NullModel
    target: Target
    constant: Array | None  # its part outside the model, as a unit vector
    dictionary: Dictionary
    evidence: Evidence

    @classmethod
    def plan(cls, problem: Problem, sample: Indices | slice) -> "Search":
        """The weights are learnt on the rows `sample`."""
        null, target, covariates = problem.null, problem.target, problem.covariates
        nuisance = extend(target.nuisance, target.multiplier)
        constant = None if nuisance is target.nuisance else nuisance[:, -1].copy()
        target = Target(target.name, nuisance, target.multiplier)
        dictionary = Dictionary.build(
            covariates, target, null.observed.index[0], sample, constant is None
        )
        if not dictionary.groups:
            raise ValueError(
                "There is nothing to test: the model already holds every departure that "
                "`spec_test` looks for. Name other variables in `covariates`."
            )
        evidence = Evidence.of(dictionary.groups, WIDTH + len(dictionary.weights))
        return cls(null, target, constant, dictionary, evidence)

    def sizes(self, residuals: Array) -> Array:
        """|eta|^1.5, with the shrinkage of high-leverage residuals undone."""
        sizes = np.abs(residuals * self.null.leverage_correction)
        return sizes * np.sqrt(sizes)

    def marks(self, residuals: Array) -> Array:
        """Residuals, or their sizes, with nothing left along the nuisance directions."""
        if self.target.name == "variance":
            return project_out(self.sizes(residuals), self.target.nuisance)
        return (
            residuals if self.constant is None else project_out(residuals, self.constant[:, None])
        )
