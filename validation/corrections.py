"""Switch off each correction of `spec_test` in turn, and print its size and power without it.

Both versions see the same samples, which are not those of the scorecard. A star marks a change that
chance would make less than once in twenty times, and two stars one in a hundred.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import dependent_designs
import generalized_designs
import many_rows
import mixed_designs
import numpy as np
import pandas as pd
import scorecard
import trap_designs
import wide
from designs import SD, true_mean
from scorecard_designs import (
    Arguments,
    Kind,
    Sampler,
    kind,
    linear,
    panel,
    variance,
)
from study import HERE, markdown

from pywrtest._random import signs
from pywrtest.adaptive.basis._along_fit import PRIORS
from pywrtest.adaptive.diagnosis._report import Diagnosis
from pywrtest.models.dependence._clusters import Clustered
from pywrtest.models.dependence._series import _error_paths
from pywrtest.models.glm._draws import binary_errors
from pywrtest.models.interface._score_model import ScoreModel

SEED = 7
RESULTS = HERE / "results" / "corrections.csv"

FEW = 3100  # rows, which are just enough for blocks


def _one_of(generators: list[Any], s: Sampler) -> Arguments:
    case = generators[s.rng.integers(len(generators))](s.rng)
    if isinstance(case, dict):
        return {"model": case["model"], **case["options"]}
    return {"model": case}


def study(generators: list[Any], share: float = 1) -> Kind:
    """Mix some designs of the other studies. Its name must begin with "size" or "power"."""
    return Kind(partial(_one_of, [getattr(one, "generate", one) for one in generators]), share)


def _in_variance(design: Any, rng: Any) -> Any:
    return {"model": design.generate(rng), "options": {"target": "variance"}}


def _link(name: str, rng: Any) -> Any:
    return generalized_designs.sample("normal 5", 600, "binary 0.4", rng, mean=name)


# These kinds are not on the scorecard. Each is one in which some correction should matter.
ALL_KINDS = scorecard.KINDS | {
    "linear, no signal": kind(linear, n=100, p=8, unequal="unknown", signal_size=0),
    "3,100 rows, 12 clusters": kind(
        panel, 0.6, count=12, size=FEW // 12, fit="unequal unbalanced", t=17
    ),
    "3,100 rows, crossed effects": kind(panel, 0.2, count=FEW // 8, size=8, fit="crossed", t=4),
    "3,100 rows, variance": kind(variance, 0.5, n=FEW, p=3, errors="skewed"),
    "size, skewed and unequal": study(
        [
            true_mean(n, 10, sd=sd, x="log-normal", errors="exponential")
            for sd in list(SD)[1:4]
            for n in (100, 100, 400)
        ],
        1.5,
    ),
    "size, skewed variance": study(
        [
            partial(_in_variance, true_mean(n, p, errors="exponential"))
            for n, p in [(100, 10), (400, 5)]
        ],
        2,
    ),
    "size, four states": study(
        [partial(dependent_designs.panel, "Cigar", 4, "correlated", "within, time")]
    ),
    "size, lagged response": Kind(trap_designs.lagged_response),
    "size, wild counts": Kind(trap_designs.wild_counts, 1.3),
    "size, genes": study(
        [
            wide.design("genes", wide.GENES, sd="unequal"),
            wide.design("genes", wide.GENES, beta="decaying"),
        ],
        0.5,
    ),
    "size, crossed slopes": mixed_designs.cell("aggression", "gaussian", "skewed omitted", 0.3),
    "power, between groups": mixed_designs.cell(
        "epil", "poisson", "overdispersed large", 0.25, shape="square", t=5
    ),
    "power, wrong links": study([partial(_link, name) for name in generalized_designs.WRONG_LINKS]),
    "power, 3,100 rows along the fit": study(
        [
            partial(many_rows.wrong_case, name, FEW, "normal")
            for name in ("square of the index", "saturation")
        ],
        1.5,
    ),
}


class Switch(NamedTuple):
    """What to put in place of some names within `pywrtest`, and the kinds of model to try it on."""

    replacements: dict[str, Any]
    kinds: list[str]


def _always(value: Any) -> Any:
    return lambda *arguments: value


def _plain_signs(model: Any, generator: Any, size: int) -> np.ndarray:
    return signs(generator, size, model.n) * model.scores


def _fitted_variances(model: Any) -> Any:
    mean = model.outcome.mean
    return binary_errors(mean, model._direction / np.sqrt(mean * (1 - mean)))


def _estimated_variance(model: ScoreModel, scores: np.ndarray, *spreads: object) -> np.ndarray:
    return scores


def _first(value: object, *others: object) -> object:
    return value


def _residuals_alone(*arguments: Any) -> np.ndarray:
    return _error_paths(*arguments)[:, :1]


_MODEL = "models.interface._score_model.ScoreModel."
_LEAST_SQUARES = "models.least_squares._scores."
_SIZES = "models.least_squares._variance."
_BINARY = "models.glm._scores.Binary."
_SELECTION = "models.lasso._selection."

SWITCHES = {
    "skewed draws": Switch(
        {_LEAST_SQUARES + "_HARMLESS_SKEWNESS": np.inf},
        ["size, skewed and unequal", "linear, skewed"],
    ),
    "binary draws": Switch(
        {_BINARY + "draw_errors": ScoreModel.draw_errors, _BINARY + "spreads": ScoreModel.spreads},
        ["logistic, rare", "logistic", "power, wrong links"],
    ),
    "straightened sums": Switch(
        {"adaptive.equations._scorers.straightened": lambda t, bends: t},
        ["Cox, 10% censored", "Cox, 50 events"],
    ),
    "events for each parameter": Switch(
        {"models.survival._cox_equations.CoxEquations.small_sample_factor": 1.0},
        ["Cox, 10% censored", "Cox, 50 events"],
    ),
    "leverage of survivors": Switch(
        {"adaptive.equations._scorers._MAX_LEVERAGE": 0.0}, ["Weibull, 50 events"]
    ),
    "clipping": Switch({"adaptive.basis._variables.CLIP": 1e9}, ["linear, skewed", "logistic"]),
    "block factor": Switch(
        {"adaptive.blocks._scorers._small_sample_factor": _always(1.0)},
        ["3,100 rows, crossed effects"],
    ),
    "prior for links": Switch(
        {"adaptive.basis._joint_tests.PRIORS": dict.fromkeys(PRIORS, PRIORS["plain"])},
        ["power, wrong links"],
    ),
    "shrinkage": Switch({_LEAST_SQUARES + "LeastSquares.shrinkage": 0.0}, ["linear"]),
    "ranks without own row": Switch(
        {_LEAST_SQUARES + "LeastSquares.ranks_without_own_row": False}, ["linear, crowded"]
    ),
    "leverage in the draws": Switch({_MODEL + "draw_errors": _plain_signs}, ["linear, 30 rows"]),
    "calibration": Switch(
        {"adaptive.statistic._calibration._LENIENCE": 1e100}, ["linear, unequal", "linear, faint"]
    ),
    "unweighted search": Switch(
        {"adaptive.statistic._search._UNWEIGHTED_PRIOR": 1e-300}, ["large hinge"]
    ),
    "shrinkage in clusters": Switch(
        {"models.dependence._clusters.Clustered.shrinkage": 0.0}, ["clusters, unbalanced"]
    ),
    "shrinkage for counts": Switch(
        {"models.glm._scores.QuasiLikelihoodScores.shrinkage": 0.0}, ["size, wild counts"]
    ),
    "slow curves": Switch({"models.dependence._slow_curves._ROUNDS": 0}, ["series, curve in time"]),
    "feedback": Switch({"models.dependence._feedback._SQUARED_T": 0.0}, ["size, lagged response"]),
    "leverage with unequal variances": Switch(
        {_LEAST_SQUARES + "_MAX_FURTHER_CORRECTION": 1.0}, ["linear, unequal", "linear, skewed"]
    ),
    "weighting": Switch(
        {"adaptive.statistic._search.estimate_weighting": _always(None)}, ["linear, unequal"]
    ),
    "signal along the fit": Switch({_MODEL + "has_signal": _always(True)}, ["linear, no signal"]),
    "like signs": Switch(
        {"adaptive.statistic._combination._LIKE_SIGNS": 0}, ["linear, no intercept"]
    ),
    "CR2": Switch({"models.interface._units._inverse_root": np.ones_like}, ["clusters, 10"]),
    "two-way factor": Switch(
        {"models.interface._units.Clusters.small_sample_factor": 1.0}, ["clusters, two-way"]
    ),
    "binary variance": Switch(
        {_BINARY + "spreads": lambda _, refit: np.ones((len(refit.scores), 1))}, ["logistic, rare"]
    ),
    "binary degrees of freedom": Switch(
        {_BINARY + "_sampler": property(_fitted_variances)}, ["logistic, effects"]
    ),
    "known variance of the excess": Switch(
        {"models.dispersion._excess.FamilyExcess.against_known_spread": _estimated_variance},
        ["Poisson variance"],
    ),
    "slope of the sizes": Switch({_SIZES + "mean_slope": _always(0.0)}, ["size, skewed variance"]),
    "REML": Switch(
        {"models.dependence._series._error_paths": _residuals_alone}, ["size, four states"]
    ),
    "omitted effects": Switch({_SELECTION + "_omitted_share": _always(0.0)}, ["size, genes"]),
    "controls": Switch({_SELECTION + "_ROWS_PER_CONTROL": 10**9}, ["size, genes"]),
    "cross-fitting": Switch(
        {"adaptive.blocks._pilot.use_cross_fitting": _always(False)},
        ["power, 3,100 rows along the fit"],
    ),
    "drift": Switch({_SIZES + "ResidualSizes.drift": None}, ["3,100 rows, variance"]),
    "overdispersion in mixed models": Switch(
        {"models.mixed._scores.with_overdispersion": lambda fit: fit}, ["power, between groups"]
    ),
    "crossed slopes": Switch(
        {"models.dependence._structure.Crossed": Clustered}, ["size, crossed slopes"]
    ),
    "cells": Switch({"adaptive.blocks._scorers._MANY_GROUPS": 1e-9}, ["3,100 rows, 12 clusters"]),
}

# Only the p-value is wanted, and the diagnosis of a rejection takes longer than the test.
_NO_DIAGNOSIS = Diagnosis(
    {"_components": None, "_departure": None, "effect_size": 0.0}, None, [], []
)


@contextmanager
def switched_off(name: str) -> Iterator[None]:
    """Make `spec_test` run without a correction, or with all of them if `name` is "none"."""
    replacements = {} if name == "none" else SWITCHES[name].replacements
    with ExitStack() as stack:
        for step in ("diagnose", "diagnose_parts"):
            stack.enter_context(patch(f"pywrtest.adaptive._run.{step}", _always(_NO_DIAGNOSIS)))
        stack.enter_context(patch("pywrtest.adaptive._run.with_extra_parameter", _first))
        for path, replacement in replacements.items():
            stack.enter_context(patch(f"pywrtest.{path}", replacement))
        yield


def verdicts(name: str, model: str, scale: float, jobs: int) -> pd.DataFrame:
    """Run one kind of model with a correction switched off, unless that run was saved."""
    path = HERE / "checkpoints" / "corrections" / f"{name}; {model}; {scale:g}.csv"
    if not path.exists():
        rates = [rate for rate in scorecard.REPLICATIONS if model.startswith(rate)]
        cells = scorecard.cells_of([model], rates or scorecard.REPLICATIONS)
        context = partial(switched_off, name)
        table = scorecard.run(cells, SEED, ALL_KINDS, scale, context, jobs)
        path.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(path, index=False)
    return pd.read_csv(path, dtype={"verdicts": str})


def measure(name: str, scale: float, jobs: int) -> pd.DataFrame:
    """Compare the rates with and without a correction, in each kind of model and in all of them."""
    models = SWITCHES[name].kinds
    before = pd.concat([verdicts("none", model, scale, jobs) for model in models])
    after = pd.concat([verdicts(name, model, scale, jobs) for model in models])
    table = scorecard.compare(before, after, ["kind", "rate"])
    if len(models) > 1:
        table = pd.concat([table, scorecard.compare(before, after, ["rate"]).assign(kind="all")])
    columns = ["correction", "kind", "rate", "samples", "before", "after", "p"]
    return table.assign(correction=name)[columns].round(4)


def print_results(table: pd.DataFrame) -> None:
    def in_words(row: Any) -> str:
        stars = "**" if row.p < 0.01 else "*" if row.p < 0.05 else ""
        return f"{row.before:.3f} to {row.after:.3f}{stars} ({row.samples:,})"

    table = table.assign(words=[in_words(row) for row in table.itertuples()])
    by_rate = (
        table.groupby(["correction", "kind", "rate"], sort=False).words.first().unstack(sort=False)
    )
    print(markdown(by_rate.fillna("").reset_index().rename(columns={"correction": "without"})))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {'; '.join(SWITCHES)} (default: all)")
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replications")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--report", action="store_true", help="print the saved results only")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SWITCHES):
        parser.error(f"no correction is named {'; '.join(sorted(unknown))}")
    names = options.names or list(SWITCHES)
    saved = dict(list(pd.read_csv(RESULTS).groupby("correction"))) if RESULTS.exists() else {}
    if not options.report:
        for name in names:
            saved[name] = measure(name, options.scale, options.jobs)
            pd.concat([saved[one] for one in SWITCHES if one in saved]).to_csv(RESULTS, index=False)
    print_results(pd.concat([saved[name] for name in names if name in saved]))


if __name__ == "__main__":
    main()
