"""Which test functions are tested jointly, with what prior, and what a finding would be called.

All the functions are numbered in one sequence: first those along the fit, then the dictionary's.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import project_out, spans, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import (
    N_ALONG_FIT,
    NORMAL_SCORE,
    PRIORS,
    PRIORS_WITHOUT_INTERCEPT,
    along_fit,
)
from pywrtest.adaptive.basis._dictionary import MIN_SHARE, Dictionary
from pywrtest.adaptive.basis._shapes import DIFFUSE_SHAPES, continuous, curvature_label, trends
from pywrtest.adaptive.basis._variables import Number, Variable
from pywrtest.models.interface._score_model import ScoreModel

# The degrees of freedom of more functions than this are found from a quarter of the training rows.
# Using them all adds a sixth to the time of 100,000 rows and 50 covariates.
_MANY_FUNCTIONS = 200
# An index that is searched as a covariate gets this much more of each shape's prior, as its own.
_INDEX_SHARE = 0.5


class Component(NamedTuple):
    """A departure that the diagnosis can name.

    `kind` is "fit" (along the fit), "trend", "curvature", "interaction", "diffuse" (spread over
    many covariates) or "constant". `is_trend` says whether it is a straight line in the fit, in a
    number, or in many numbers. If it `is_modified`, it is an effect that changes with the model's
    `Modifier`, and has the kind of that.
    """

    label: str
    kind: str
    variables: tuple[Variable, ...] = ()
    is_trend: bool = False
    is_modified: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(v.name for v in self.variables)

    @property
    def subject(self) -> tuple[object, ...]:
        """What it is about, or nothing if it names no variable. A subject has one finding."""
        return self.variables and (*self.variables, self.is_modified)


class JointTest(NamedTuple):
    """Functions that are tested together. `df` is their number, or less if they are correlated."""

    component: Component
    functions: Indices
    df: float
    prior: float


def joint_tests(model: ScoreModel, dictionary: Dictionary) -> list[JointTest]:
    """List the joint tests along the fit, within each function set, and of each diffuse shape."""
    tests = [
        *_along_the_fit(model, dictionary),
        *_within_sets(dictionary, model.target, model.index_name),
        *_diffuse(dictionary, model.target),
    ]
    spanned = _trends_in_model(dictionary)
    return [
        _as_curvature(test)
        if test.functions[0] in spanned and spanned.issuperset(test.functions)
        else test
        for test in tests
    ]


def _along_the_fit(model: ScoreModel, dictionary: Dictionary) -> Iterator[JointTest]:
    if model.index_name or not model.has_signal(dictionary.rows):
        return
    score_shift, nuisance, _ = dictionary.projection
    values = score_shift(along_fit(model.index[dictionary.rows]))
    left = squared_norms(project_out(values, nuisance))
    is_new = left >= MIN_SHARE * squared_norms(values)
    priors = PRIORS if model.constant is None else PRIORS_WITHOUT_INTERCEPT
    for functions, prior in priors[model.prior_name].items():
        kept = np.array([number for number in functions if is_new[number]])
        if len(kept):
            is_trend = functions == (NORMAL_SCORE,)
            label = "trend along the fit" if is_trend else "curvature along the fit"
            yield JointTest(Component(label, "fit", (), is_trend), kept, len(kept), prior)


def _within_sets(dictionary: Dictionary, target: str, index_name: str) -> Iterator[JointTest]:
    """A shape's prior is shared equally among its sets, and a set's among its counts."""
    set_counts = Counter(entry.shape.sets for entry in dictionary.entries)
    for shape, functions, numbers in dictionary.entries:
        is_trend = shape.sets is trends and bool(continuous(functions.variables))
        component = Component(functions.label, shape.kind, functions.variables, is_trend)
        counts = sorted({len(numbers[:count]) for count in functions.counts})
        prior = shape.priors[target] / set_counts[shape.sets] / len(counts)
        if index_name and component.names == (index_name,):
            prior += _INDEX_SHARE * shape.priors[target] / len(counts)
            if shape.sets is trends:
                component = component._replace(label="a wrong slope")
        for count in counts:
            yield JointTest(component, N_ALONG_FIT + numbers[:count], count, prior)


def _diffuse(dictionary: Dictionary, target: str) -> Iterator[JointTest]:
    of_numbers = defaultdict(list)
    for shape, functions, numbers in dictionary.entries:
        if functions.is_pair or all(isinstance(v, Number) for v in functions.variables):
            of_numbers[shape.sets].append(numbers)
    for diffuse in DIFFUSE_SHAPES:
        parts = [
            numbers[: diffuse.leading] for shape in diffuse.shapes for numbers in of_numbers[shape]
        ]
        if len(parts) < 2:
            continue
        members, n = np.concatenate(parts), dictionary.values.shape[1]
        if not dictionary.has_every_row and len(members) > _MANY_FUNCTIONS:
            n //= 4  # The rows are in random order, and a quarter of them are enough.
        df = effective_df(dictionary.values[members, :n])
        component = Component(diffuse.label, "diffuse", (), diffuse.shapes == (trends,))
        yield JointTest(component, N_ALONG_FIT + members, df, diffuse.priors[target])


def _trends_in_model(dictionary: Dictionary) -> set[int]:
    """Find the trends in numbers that the model has. What is left of them is the clipping."""
    score_shift, nuisance, _ = dictionary.projection
    found: set[int] = set()
    for shape, functions, numbers in dictionary.entries:
        variable = functions.variables[0]
        if shape.kind != "trend" or not isinstance(variable, Number):
            continue
        if spans(nuisance, score_shift(variable.unbounded(dictionary.rows))):
            found.update(N_ALONG_FIT + numbers)
    return found


def _as_curvature(test: JointTest) -> JointTest:
    variables = test.component.variables
    if variables:
        component = Component(curvature_label(variables[0].name), "curvature", variables)
    else:
        component = Component(curvature_label("many covariates"), "diffuse")
    return test._replace(component=component)


def effective_df(functions: Array) -> float:
    """Return Satterthwaite's degrees of freedom for the sum of the squared sums of `functions`.

    That is a quadratic form in the scores. Its diagonal is left out, since studentising cancels it.
    """
    is_wide = len(functions) < functions.shape[1]
    gram = functions @ functions.T if is_wide else functions.T @ functions
    total = squared_norms(gram.ravel())
    diagonal = np.sum(squared_norms(functions.T) ** 2)
    return float(max(np.trace(gram) ** 2 / max(total - diagonal, 0.01 * total, 1e-300), 1))
