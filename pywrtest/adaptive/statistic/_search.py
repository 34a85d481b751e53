"""The plan of a test: the model whose scores are tested, the test functions, and their prior."""

from dataclasses import dataclass, replace

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest._types import Indices, Mask
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT
from pywrtest.adaptive.basis._dictionary import Dictionary
from pywrtest.adaptive.basis._joint_tests import JointTest, joint_tests
from pywrtest.adaptive.basis._modified import Modified
from pywrtest.adaptive.basis._variables import Number, Variable, learn_variables
from pywrtest.adaptive.statistic._evidence import Evidence
from pywrtest.adaptive.statistic._weighting import Weighting, estimate_weighting
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreModel

# Large scores may be a departure, and not a large variance. Weights would then hide it, so the
# model is tested without them too ("unweighted search" in validation/corrections.py).
_UNWEIGHTED_PRIOR = 0.25


@dataclass(frozen=True, eq=False)
class Search:
    """What is searched for, and in which scores.

    `model` is the user's own, unless there is a `weighting`; then it is the weighted fit.
    `prior` is the share that this search has among those of the test. `modified` holds any test
    functions for effects that change, as with time.
    """

    model: ScoreModel
    dictionary: Dictionary
    evidence: Evidence
    weighting: Weighting | None = None
    prior: float = 1.0
    modified: Modified | None = None

    @property
    def n_plain(self) -> int:
        """The number of test functions in one predictor, without any that are `modified`."""
        return N_ALONG_FIT + len(self.dictionary.values)

    def restricted_to(self, is_left: Mask) -> "Search":
        """Return the search without the test functions of which nothing is left.

        A dictionary that was learnt on some rows cannot know which of them fixed effects absorb.
        """
        if is_left.all():
            return self
        tests = []
        for test in self.evidence.tests:
            left = test.functions[is_left[test.functions]]
            if len(left):
                df = max(test.df * len(left) / len(test.functions), 1)
                tests.append(test._replace(functions=left, df=df))
        return replace(self, evidence=_evidence_of(tests, len(is_left)))


def plan_searches(problem: Problem, rows: Indices | slice) -> list[Search]:
    """Plan the search of the user's fit, and of a weighted one if the variances seem unequal.

    The test functions and the weights are learnt on some `rows`, or on all if it is a slice.
    """
    learnt = learn_variables(problem.covariates, problem.model.index, rows)
    variables = [_with_finding(v, problem) for v in learnt]
    if not variables:
        raise NothingToTest("There is nothing to test: no covariate varies.")

    def search(model: ScoreModel, weighting: Weighting | None, prior: float) -> Search:
        dictionary = Dictionary.build(model, problem.covariates.values, variables, rows)
        tests, modified = joint_tests(model, dictionary), None
        count = N_ALONG_FIT + len(dictionary.values)
        if model.equations and model.equations.predictors:
            starts = count * np.arange(model.equations.n_predictors)
            tests = [
                t._replace(
                    functions=(t.functions[:, None] + starts).ravel(), df=t.df * model.df_of_column
                )
                for t in tests
            ]
            count *= len(starts)
        elif model.equations and model.equations.modifier:
            index = model.index if len(variables) > 1 and model.has_signal(rows) else None
            modified = Modified(model.equations.modifier, variables, index, count)
            tests += modified.joint_tests()
            count += modified.count
        if problem.part:
            tests = [_in_part(test, problem.part) for test in tests]
        return Search(model, dictionary, _evidence_of(tests, count), weighting, prior, modified)

    weighting = estimate_weighting(problem.model, variables, rows)
    if weighting is None:
        return [search(problem.model, None, 1.0)]
    return [
        search(problem.model.with_unequal_variances(), None, _UNWEIGHTED_PRIOR),
        search(weighting.model, weighting, 1 - _UNWEIGHTED_PRIOR),
    ]


def _with_finding(v: Variable, problem: Problem) -> Variable:
    """Mark a variable that is the clock of a treatment, or the argument of a smooth."""
    info = problem.info(v.name)
    if isinstance(v, Number) and (info.finding or info.smooths):
        return replace(v, finding=info.finding, replaces=info.replaces, smooths=info.smooths)
    return v


def _in_part(test: JointTest, part: str) -> JointTest:
    label = f"{test.component.label}, in the {part} part"
    return test._replace(component=test.component._replace(label=label))


def _evidence_of(tests: list[JointTest], n_functions: int) -> Evidence:
    if not tests:
        raise NothingToTest(
            "There is nothing to test: the model already contains every departure that "
            "`spec_test` looks for. Name other variables in `covariates`."
        )
    return Evidence.of(tests, n_functions)
