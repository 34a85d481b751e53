"""The designs and the rejection rates of Tan, Guo and Zhu (arXiv 2201.12537), section 6."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest._checks import choice, whole_number
from pywrtest._types import Array, Mask
from pywrtest.inputs._model import Model
from pywrtest.inputs.fitting._arrays import linear_model
from pywrtest.inputs.tables._columns import MAX_COLUMNS
from pywrtest.simulation._design import Design
from pywrtest.simulation._fingerprint import digested_as

_MAX_ROWS = 10**8


def _index(X: Array) -> Array:
    """Return β₀'x for each row x, with β₀ = (1, ..., 1) / √p."""
    return X.sum(axis=1) / math.sqrt(X.shape[1])


def _half_index(X: Array) -> Array:
    """Return β₁'x, which is the same index in only the last ⌊p/2⌋ covariates."""
    return _index(X[:, -(X.shape[1] // 2) :])


def _h22(X: Array) -> Array:
    """Return the departure of the paper's model H22."""
    t = _half_index(X)
    return t**3 + np.sin(0.5 * np.pi * t) + _index(X) * t


def _h23(X: Array) -> Array:
    """Return the departure of the paper's model H23."""
    x2, x3, x4, x5, x6, x7, x8, x9, x10 = X.T[1:10]
    waves = np.cos(np.pi * x8) + np.sin(np.pi * x9 * x10)
    return np.abs(x2) + x3**3 - x4**2 + x5**3 + x6 * x7 + waves


class _Mean(NamedTuple):
    """The mean E(y | x) = linear(x) + a · departure(x) of one of the paper's models.

    `a` is the size of the departure in the paper's alternative, and `min_p` is the smallest number
    of covariates for which the model is defined.
    """

    linear: Callable[[Array], Array]
    departure: Callable[[Array], Array]
    a: float
    min_p: int


_MEANS = {
    "H11": _Mean(_index, lambda X: _index(X) ** 2, 0.15, 1),
    "H12": _Mean(_index, lambda X: np.cos(0.6 * np.pi * _index(X)), 0.75, 1),
    "H21": _Mean(_index, lambda X: np.exp(_half_index(X)), 0.15, 2),
    "H22": _Mean(_index, _h22, 0.25, 2),
    "H23": _Mean(lambda X: X[:, 0], _h23, 1.0, 10),
}


@digested_as("pywrtest.simulation._paper", "_generate")
def _generate(
    model: str,
    rng: np.random.Generator,
    *,
    n: int,
    p: int,
    a: float,
    covariance: str,
    intercept: bool,
) -> Model:
    """Draw one data set from one of the paper's models, and fit a linear model to it."""
    X = rng.standard_normal((n, p))
    if covariance == "ar":
        # A stationary AR(1) along the columns has covariance 2^-|i-j|.
        for j in range(1, p):
            X[:, j] = 0.5 * X[:, j - 1] + math.sqrt(0.75) * X[:, j]
    mean = _MEANS[model]
    y = mean.linear(X) + a * mean.departure(X) + rng.standard_normal(n)
    return linear_model(X, y, intercept=intercept)


def paper_design(
    model: str,
    *,
    n: int,
    p: int,
    a: float | None = None,
    covariance: str = "identity",
    intercept: bool = False,
) -> Design:
    """Return one of the paper's designs.

    The response is a linear mean, plus `a` times a departure, plus standard normal errors.

    Parameters
    ----------
    model : {"H11", "H12", "H21", "H22", "H23"}
        The departure. H21 and H22 need ``p >= 2``, and H23 needs ``p >= 10``.
    n, p : int
        The numbers of rows and of covariates.
    a : float, optional
        The size of the departure: 0 is the null, and the default is the paper's alternative.
    covariance : {"identity", "ar"}, default "identity"
        The covariance matrix of the normal covariates; "ar" has the entries ``2 ** -abs(i - j)``.
    intercept : bool, default False
        Whether the linear model is fitted with an intercept. The paper's tables match fits
        without one.

    Returns
    -------
    Design
        Its name is `model`, its labels are the other arguments, and it generates fitted linear
        models.

    Examples
    --------
    >>> from pywrtest.simulation import paper_design
    >>> paper_design("H12", n=100, p=4)
    Design('H12', n=100, p=4, a=0.75, covariance='identity', intercept=False)
    """
    mean = _MEANS[choice("model", model, list(_MEANS))]
    choice("covariance", covariance, ["identity", "ar"])
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"`intercept` must be True or False; got {intercept!r}.")
    if a is not None and not (isinstance(a, Real) and math.isfinite(a)):
        raise ValueError(f"`a` must be a finite number; got {a!r}.")
    p = whole_number("p", p, mean.min_p, MAX_COLUMNS)
    labels: dict[str, Any] = {
        "n": whole_number("n", n, p + int(intercept) + 1, _MAX_ROWS),
        "p": p,
        "a": mean.a if a is None else float(a),
        "covariance": covariance,
        "intercept": bool(intercept),
    }
    return Design(model, partial(_generate, model, **labels), **labels)


def paper_designs(
    model: str | Sequence[str] | None = None,
    *,
    n: int | Sequence[int] | None = None,
    p: int | Sequence[int] | None = None,
    covariance: str | Sequence[str] | None = None,
    hypothesis: str | None = None,
    intercept: bool = False,
) -> list[Design]:
    """Return the 128 designs of the paper's Tables 1-5, or some of them.

    Parameters
    ----------
    model, n, p, covariance : a value or a list of values, optional
        Keep only the designs with these values.
    hypothesis : {"null", "alternative"}, optional
        Keep only the designs with ``a = 0``, or only the others.
    intercept : bool, default False
        Whether the linear models are fitted with an intercept. The paper's tables match fits
        without one.

    Returns
    -------
    list of Design

    Examples
    --------
    >>> from pywrtest.simulation import paper_designs
    >>> len(paper_designs(hypothesis="alternative"))
    64
    >>> [design.labels["a"] for design in paper_designs("H11", n=200, covariance="ar")]
    [0.0, 0.15]
    """
    grid = paper_tables()[["model", "covariance", "a", "n", "p"]].drop_duplicates()
    grid["hypothesis"] = np.where(grid["a"] == 0, "null", "alternative")
    filters = {"model": model, "n": n, "p": p, "covariance": covariance, "hypothesis": hypothesis}
    keep = np.ones(len(grid), dtype=bool)
    for column, wanted in filters.items():
        if wanted is not None:
            keep &= _matches(grid[column], np.ravel(wanted).tolist())
    if not keep.any():
        raise ValueError("The paper has no such design; paper_design builds one at any n and p.")
    rows = grid[keep].drop(columns="hypothesis").to_dict("records")
    return [paper_design(**row, intercept=intercept) for row in rows]


def _matches(column: pd.Series, wanted: list[Any]) -> Mask:
    """Return which rows have one of the wanted values, after checking that the paper has each."""
    known = column.unique().tolist()
    for value in wanted:
        if value not in known:
            raise ValueError(f"The paper has no {column.name} = {value!r}; choose from {known}.")
    return column.isin(wanted).to_numpy()


def paper_tables() -> pd.DataFrame:
    """Return the 640 rejection rates that the paper prints in its Tables 1-5.

    They are the work of Tan, Guo and Zhu [1]_, who used the level 0.05, 1,000 replications and 500
    bootstrap draws. A row of their H21 table that prints a = 0.10 for the null has a = 0 here.

    Returns
    -------
    pandas.DataFrame
        With columns model, covariance, a, n, p, test and rejection_rate.

    References
    ----------
    .. [1] Falong Tan, Xu Guo and Lixing Zhu, "Weighted residual empirical processes, martingale
       transformations, and model specification tests for regressions with diverging number of
       parameters", arXiv 2201.12537.

    Examples
    --------
    >>> from pywrtest.simulation import paper_tables
    >>> paper_tables().shape
    (640, 7)
    """
    with files("pywrtest.simulation").joinpath("paper-tables.csv").open("rb") as file:
        return pd.read_csv(file)
