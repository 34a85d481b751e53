"""The parts that all the fits from linearmodels have: a design, weights and clusters."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.adapters._common import varying_weights
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.tables._columns import check_finite
from pywrtest.inputs.tables._labels import as_labels
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups


def read_design(exog: pd.DataFrame) -> Columns:
    """Return the design. The dummies of a factor are recognised by their names, such as g[T.b]."""
    names = tuple(map(str, exog.columns))
    matches = (re.fullmatch(r"([^:]+)\[T\.[^]]*\]", name) for name in names)
    factors = tuple(match[1] if match else "" for match in matches)
    design = Columns(exog.to_numpy(dtype=float, copy=True), names, factors)
    check_finite(design, "exog")
    return design


def instrumented_parts(inner: Any) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """Return a model's endogenous columns and its excluded instruments, each as a list of one table
    or of none."""
    parts = (getattr(inner, name, None) for name in ("endog", "instruments"))
    endogenous, excluded = ([x.pandas] if x is not None and x.shape[1] else [] for x in parts)
    return endogenous, excluded


def variable_positions(design: Columns, formula: str | None) -> list[int]:
    """Return the positions of the columns that are variables, and not dummies or other terms."""

    def is_term(name: str) -> bool:
        return bool(formula and re.search(r"[(:[]", name) and f"`{name}`" not in formula)

    return [j for j, name in enumerate(design.names) if not (design.factors[j] or is_term(name))]


def read_weights(values: Array, weight_type: str | None, is_robust: bool) -> Weights:
    """Return the weights, which linearmodels has divided by their mean."""
    weights = varying_weights(values)
    if weights is not None and weight_type == "frequency":
        raise ValueError(
            "linearmodels rescales its weights, so they no longer count rows. Give the formula "
            'with `data`, `weights` and `weight_type="frequency"`.'
        )
    return Weights(weights, weight_type=weight_type, is_robust=is_robust)


def named_clusters(clusters: Any, n: int, known: list[Groups]) -> tuple[Groups, ...]:
    """Convert the clusters of a covariance. They have lost their names, but are often `known`."""
    ways = []
    for labels in as_labels(np.asarray(clusters).reshape(n, -1), "clusters"):
        way = labels.groups()
        ways.append(next((like for like in known if np.array_equal(like.codes, way.codes)), way))
    return tuple(ways)
