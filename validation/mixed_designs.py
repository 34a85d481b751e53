"""Mixed models on the designs of real studies, for the scorecard and for validation/mixed.py.

`simulate` draws a response, with or without a departure. Its `Sample` has a table and a formula
for R, and `Sample.model` fits it here, which is far quicker.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from mixed_fitter import Term, fit_mixed
from public_data import dataset
from scipy import special, stats
from scorecard_designs import Arguments, Kind, Sampler, kind

import pywrtest as wr
from pywrtest.inputs._model import with_metadata
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence


class Study(NamedTuple):
    """A data set, its `covariates` and its `groups`.

    The first covariate varies within the groups, and is the one that may have a random slope. Only
    so many `levels` of the first grouping are kept, and so many `rows` of each.
    """

    package: str
    name: str
    covariates: str
    groups: str
    levels: int = 1000
    rows: int = 1000
    exposure: str = ""
    trials: str = ""


STUDIES = {
    "pairs": Study("MASS", "nlschools", "IQ SES GS", "class", rows=2),
    "epil": Study("MASS", "epil", "period lbase lage trt", "subject"),
    "cbpp": Study("lme4", "cbpp", "period size", "herd", trials="size"),
    "bacteria": Study("MASS", "bacteria", "week ap hilo", "ID"),
    "ticks": Study("lme4", "grouseticks", "YEAR HEIGHT", "LOCATION BROOD", levels=40),
    "owls": Study(
        "glmmTMB", "Owls", "ArrivalTime FoodTreatment SexParent", "Nest", exposure="BroodSize"
    ),
    "six nests": Study("glmmTMB", "Owls", "ArrivalTime FoodTreatment BroodSize", "Nest", levels=6),
    "schools": Study("nlme", "MathAchieve", "SES Sex MEANSES", "School", levels=12, rows=50),
    "five classes": Study("MASS", "nlschools", "IQ SES GS", "class", levels=5),
    "salamanders": Study("glmmTMB", "Salamanders", "Wtemp cover DOY mined", "site spp"),
    "aggression": Study("lme4", "VerbAgg", "btype Anger Gender situ", "id item", levels=25),
    "more aggression": Study("lme4", "VerbAgg", "btype Anger Gender situ", "id item", levels=126),
    "departments": Study("lme4", "InstEval", "lectage studage service", "dept", levels=6, rows=510),
}
FORMS = {
    "square": lambda x, z: x**2,
    "hinge": lambda x, z: np.maximum(x - x.mean(), 0),
    "wave": lambda x, z: np.sin(2.5 * x),
    "product": lambda x, z: x * z,
}
_SLOPE = 0.3  # the standard deviation of a random slope, for a standardised covariate


@cache
def design_of(name: str) -> pd.DataFrame:
    """Return the standardised covariates, the numbered groups, the `offset` and the `trials`."""
    study = STUDIES[name]
    data, groups = dataset(study.package, study.name), study.groups.split()
    data = data[pd.factorize(data[groups[0]])[0] < study.levels]
    if study.rows < 1000:  # The rows of a group may be sorted, so they are taken at random.
        data = data.sample(frac=1, random_state=0).groupby(groups[0]).head(study.rows).sort_index()
    table = pd.DataFrame({name: pd.factorize(data[name])[0] for name in groups})
    for name in study.covariates.split():
        is_number = pd.api.types.is_numeric_dtype(data[name])
        values = data[name].to_numpy() if is_number else pd.factorize(data[name])[0]
        table[name] = stats.zscore(values.astype(float))
    table["offset"] = np.log(data[study.exposure].to_numpy()) if study.exposure else 0.0
    table["offset"] -= table["offset"].mean()
    return table.assign(trials=data[study.trials].to_numpy() if study.trials else 1)


@dataclass(frozen=True)
class Sample:
    """The response `y` of `data` is a proportion of its `trials`, if the family is binomial."""

    data: pd.DataFrame
    covariates: list[str]
    groups: list[str]
    family: str
    has_slope: bool

    @property
    def formula(self) -> str:
        """For lme4 and glmmTMB, which also need ``weights = trials``."""
        random = [f"(1 | {name})" for name in self.groups]
        if self.has_slope:
            random[0] = f"({self.covariates[0]} | {self.groups[0]})"
        return f"y ~ {' + '.join([*self.covariates, 'offset(offset)', *random])}"

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.data)), *(self.data[x] for x in self.covariates)])

    @property
    def terms(self) -> list[Term]:
        widths = [1 + self.has_slope] + [1] * (len(self.groups) - 1)
        pairs = zip(widths, self.groups, strict=True)
        return [(self.design[:, :width], self.data[name].to_numpy()) for width, name in pairs]

    def model(self, estimates: tuple | None = None) -> wr.Model:
        """Return what the package makes of a fit with these `Estimates`, or with our own."""
        y, trials, offset = (self.data[name].to_numpy(float) for name in ("y", "trials", "offset"))
        terms = self.terms
        params, roots = estimates or fit_mixed(self.family, y, trials, offset, self.design, terms)
        plain = wr.generalized_linear_model(
            self.data[self.covariates],
            np.column_stack([y * trials, (1 - y) * trials]).round() if trials.max() > 1 else y,
            family=self.family,
            offset=offset,
        )
        random = [
            (z @ root * np.sqrt(trials)[:, None], Groups(name, levels))
            for (z, levels), root, name in zip(terms, roots, self.groups, strict=True)
        ]
        return with_metadata(plain, Dependence.of_random_effects(random), len(y), params)


def _departure(
    s: Sampler, sample: Sample, shape: str, information: np.ndarray, sd: float
) -> np.ndarray:
    """Draw a departure whose own t statistic would be about one."""
    X, groups = sample.design, [levels for _, levels in sample.terms]
    B = sd * np.hstack([np.eye(levels.max() + 1)[levels] for levels in groups])
    weighted = B * information[:, None]
    inner = np.eye(B.shape[1]) + B.T @ weighted
    for _ in range(50):
        x, z = X[:, 1 + s.rng.choice(X.shape[1] - 1, 2, replace=False)].clip(-3, 3).T
        columns = np.column_stack([X, FORMS[shape or s.rng.choice(list(FORMS))](x, z)])
        along = weighted.T @ columns
        gram = (columns.T * information) @ columns - along.T @ np.linalg.solve(inner, along)
        coefficients = np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1)
        rest = columns @ coefficients
        if rest.std() > 0.1 * columns[:, -1].std() > 1e-9:
            return s.rng.choice([-1, 1]) * rest / np.sqrt(coefficients @ gram @ coefficients)
    raise ValueError("These covariates leave no room for a departure.")


def simulate(
    s: Sampler,
    study: str,
    family: str,
    *,
    sd: float = 0.7,
    features: str = "",
    shape: str = "",
    t: float = 4.5,
) -> Sample:
    """Draw a response on a study's design. Each random intercept has the standard deviation `sd`.

    The words of `features` are "skewed" (exponential random effects), "overdispersed" (negative
    binomial counts, or beta binomial proportions), "slope" (a random slope that the model has) and
    "omitted" (one that it lacks). An omitted slope bends the mean of counts; that bend is taken out
    again, unless there is the word "bent". With "large", counts are 20 times as large. A wrong
    model has a `shape` from `FORMS`, with a t statistic of about `t`.
    """
    rng, words, data = s.rng, features.split(), design_of(study).copy()
    covariates, groups = STUDIES[study].covariates.split(), STUDIES[study].groups.split()
    n, first, trials = len(data), data[groups[0]].to_numpy(), data.trials.to_numpy()
    if not s.real:  # The last covariate is one of the groups.
        for name in covariates:
            noise = rng.normal(size=n) * (name != covariates[-1])
            data[name] = stats.zscore(noise + 0.5 * rng.normal(size=n)[first])
    sample = Sample(data, covariates, groups, family, "slope" in words)
    X = sample.design[:, 1:]
    index = 0.6 * s.index(X) + data.offset.to_numpy() + (0.7 if family == "poisson" else -0.3)
    index += 3 * ("large" in words)
    if s.wrong:
        variances = {"poisson": np.exp(index), "binomial": 0.25 / np.cosh(index / 2) ** 2}
        information = trials * variances.get(family, np.ones(n))
        index += (t * _departure(s, sample, shape, information, sd)).clip(-3, 3)
    for name in groups:
        index += sd * s.errors(n, "skewed" if "skewed" in words else "normal")[data[name]]
    if {"slope", "omitted"} & set(words):
        index += _SLOPE * rng.normal(size=n)[first] * X[:, 0]
    if "omitted" in words and family == "poisson" and "bent" not in words:
        index -= (_SLOPE * X[:, 0]) ** 2 / 2
    is_overdispersed = "overdispersed" in words
    if family == "gaussian":
        data["y"] = index + rng.normal(size=n)
    elif family == "poisson":
        data["y"] = rng.poisson(np.exp(index) * (rng.gamma(2, 0.5, n) if is_overdispersed else 1))
    else:
        mean = special.expit(index)
        mean = rng.beta(8 * mean, 8 * (1 - mean)) if is_overdispersed else mean
        data["y"] = rng.binomial(trials, mean) / trials
    return sample


def mixed(s: Sampler, **settings: object) -> Arguments:
    return {"model": simulate(s, **settings).model()}


def cell(study: str, family: str, features: str = "", share: float = 0.2, **more: object) -> Kind:
    return kind(mixed, share, study=study, family=family, features=features, **more)


KINDS = {
    "mixed, binary pairs": cell("pairs", "binomial", sd=2),
    "mixed, counts": cell("epil", "poisson", "skewed overdispersed", t=6),
    "mixed, omitted slope": cell("owls", "poisson", "omitted", t=6),
    "mixed, crossed": cell("aggression", "binomial", "omitted", 0.12),
    "mixed, six groups": cell("six nests", "poisson", "overdispersed", t=7),
}
