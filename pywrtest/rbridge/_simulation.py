"""The functions of `pywrtest.simulation`, adapted to the arguments that R sends."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from pywrtest import simulation
from pywrtest._checks import choice, warn
from pywrtest._compare import TESTS
from pywrtest.inputs._model import Model
from pywrtest.inputs.adapters.r._fits import build_model
from pywrtest.inputs.adapters.r._message import RFunction, plain
from pywrtest.simulation._design import Design, identity
from pywrtest.simulation._fingerprint import digested_as
from pywrtest.simulation._plot import choose_layout


def _plain_options(options: dict[str, Any]) -> dict[str, Any]:
    """Convert R's vectors to the values that a Python user would write."""
    return {name: plain(value) for name, value in options.items()}


def _design_as_list(design: Design) -> dict[str, Any]:
    """Return what R keeps of one of the paper's designs, from which it can be built again."""
    return {"name": design.name, "model": design.name, "labels": design.labels}


def paper_design(**options: Any) -> dict[str, Any]:
    return _design_as_list(simulation.paper_design(**_plain_options(options)))


def paper_designs(**options: Any) -> list[dict[str, Any]]:
    return [
        _design_as_list(design) for design in simulation.paper_designs(**_plain_options(options))
    ]


def power_layout(table: pd.DataFrame, x: str | None) -> dict[str, tuple[str, ...]]:
    """Return the columns for the horizontal axis and for the panels of R's power plot."""
    along, across = choose_layout(table, x)
    return {"along": tuple(along), "across": tuple(across)}


def run_study(designs: list[Any], tests: list[Any], **options: Any) -> pd.DataFrame:
    """Run a study whose designs and tests R has described as lists."""
    built = [_build_design(parts) for parts in designs]
    options = _plain_options(options)
    counts = {identity(d): plain(parts["n_rep"]) for d, parts in zip(built, designs, strict=True)}
    if any("generate" in parts for parts in designs) and options["n_jobs"] not in (None, 1):
        warn("`n_jobs` has no effect here: R functions can only run on one thread.")
        options["n_jobs"] = 1
    # Worker processes started from R can load the wrong libpython, and can outlive R.
    with parallel_config(backend="threading"):
        return simulation.run_study(
            built,
            {parts["label"]: _build_test(parts) for parts in tests},
            n_rep=lambda design: counts[identity(design)],
            **options,
        )


def _build_design(parts: dict[str, Any]) -> Design:
    """Build a design from an R function, or from the name and labels of one of the paper's."""
    labels = parts["labels"] or {}
    if "generate" in parts:
        return Design(parts["name"], _generator(parts["generate"], parts["code"]), **labels)
    design = simulation.paper_design(parts["model"], **labels)
    return Design(parts["name"], design.generate, **design.labels)


def _generator(function: RFunction, code: str) -> Callable[[np.random.Generator], Model]:
    return partial(_generate, _Opaque(function), code)


@digested_as("pywrtest.rbridge._simulation", "_Opaque")
class _Opaque:
    """Hides an R function from a checkpoint's fingerprint, which uses the R code's text instead."""

    def __init__(self, function: RFunction) -> None:
        self._function = function


@digested_as("pywrtest.rbridge._simulation", "_generate")
def _generate(hidden: _Opaque, code: str, rng: np.random.Generator) -> Model:
    """Draw one data set in R, from a seed that `rng` gives, and return its model.

    `code` is unused here; it is an argument so that a checkpoint's fingerprint includes it.
    """
    return build_model(hidden._function(int(rng.integers(2**31 - 1))))


def _build_test(parts: dict[str, Any]) -> partial:
    """Return the test that R names, with its options bound."""
    name = choice("tests", parts["name"], list(TESTS))
    return partial(TESTS[name], **_plain_options(parts["options"] or {}))
