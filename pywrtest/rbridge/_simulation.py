"""Simulation studies, called with R's arguments."""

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
from pywrtest.simulation._plot import _layout


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    return {name: plain(value) for name, value in options.items()}


def _described(design: Design) -> dict[str, Any]:
    return {"name": design.name, "model": design.name, "labels": design.labels}


def paper_design(**options: Any) -> dict[str, Any]:
    return _described(simulation.paper_design(**_plain(options)))


def paper_designs(**options: Any) -> list[dict[str, Any]]:
    return [_described(design) for design in simulation.paper_designs(**_plain(options))]


def power_layout(table: pd.DataFrame, x: str | None) -> dict[str, tuple[str, ...]]:
    along, across = _layout(table, x)
    return {"along": tuple(along), "across": tuple(across)}


def run_study(designs: list[Any], tests: list[Any], **options: Any) -> pd.DataFrame:
    built, options = [_design(parts) for parts in designs], _plain(options)
    counts = {identity(d): plain(parts["n_rep"]) for d, parts in zip(built, designs, strict=True)}
    if any("generate" in parts for parts in designs) and options["n_jobs"] not in (None, 1):
        warn("`n_jobs` has no effect here: R functions can only run on one thread.")
        options["n_jobs"] = 1
    # Worker processes started from R can load the wrong libpython, and can outlive R.
    with parallel_config(backend="threading"):
        return simulation.run_study(
            built,
            {parts["label"]: _test(parts) for parts in tests},
            n_rep=lambda design: counts[identity(design)],
            **options,
        )


def _design(parts: dict[str, Any]) -> Design:
    labels = parts["labels"] or {}
    if "generate" in parts:
        return Design(parts["name"], _generator(parts["generate"], parts["code"]), **labels)
    design = simulation.paper_design(parts["model"], **labels)
    return Design(parts["name"], design.generate, **design.labels)


def _generator(function: RFunction, code: str) -> Callable[[np.random.Generator], Model]:
    return partial(_generate, _Opaque(function), code)


@digested_as("pywrtest.rbridge._simulation", "_Opaque")
class _Opaque:
    """Keeps an R function out of a checkpoint's fingerprint, which its `code` stands for."""

    def __init__(self, function: RFunction) -> None:
        self._function = function


@digested_as("pywrtest.rbridge._simulation", "_generate")
def _generate(held: _Opaque, code: str, rng: np.random.Generator) -> Model:
    return build_model(held._function(int(rng.integers(2**31 - 1))))


def _test(parts: dict[str, Any]) -> partial:
    name = choice("tests", parts["name"], list(TESTS))
    return partial(TESTS[name], **_plain(parts["options"] or {}))
