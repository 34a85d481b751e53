"""Reading statsmodels' `GLMGam`, whose smooths are given beside its formula."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest.inputs._model import Source
from pywrtest.inputs._penalised import Penalised, Smooth
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.models._columns import Columns


def with_smooths(fit: Any, design: Columns, source: Source) -> tuple[Columns, Source]:
    """Label the columns of the smooths, and tell `source` of them and of the linear formula."""
    inner = fit.model
    if not getattr(fit, "converged", True):
        raise ValueError(
            "This GLMGam fit did not converge. Try a larger `alpha`, or a smaller `df`."
        )
    smoother, width = inner.smoother, inner.k_exog_linear
    names = tuple(map(str, smoother.variable_names))
    smooths = tuple(map(_read_smooth, smoother.smoothers, names))
    linear = design.names[:width]
    factors = factor_labels(getattr(inner, "model_spec_linear", None), linear)
    codes = tuple(smooth.code for smooth in smooths for _ in range(smooth.size))
    design = Columns(design.values, design.names, factors + ("",) * len(codes), linear + codes)
    arguments = Columns(np.array(smoother.x, dtype=float), names, ("",) * len(names))
    penalised = Penalised(np.asarray(fit.mu, dtype=float), smooths, arguments, "GLMGam")
    formula = getattr(inner, "formula_linear", None)
    if not isinstance(formula, str):
        formula, source = None, replace(source, data=None)  # Its table has the bases as columns.
    return design, replace(source, formula=formula, penalised=penalised)


def describe(source: Source) -> str:
    """Name the model by its formula and its smooths."""
    assert source.penalised is not None
    smooths = " + ".join(smooth.code for smooth in source.penalised.smooths)
    return f"{source.formula or 'a statsmodels GLMGam fit'}, with {smooths}"


def spline_code(name: str, df: int) -> str:
    """Return what stands for a smooth, since it has no code in the formula."""
    return f"spline({name}, df={df})"


def larger_dfs(smoother: Any) -> list[int]:
    """Return twice and four times the `df` of a spline, as far as its distinct values allow."""
    df, count = getattr(smoother, "df", None), len(np.unique(smoother.x))
    return sorted({min(ratio * int(df), count) for ratio in (2, 4)}) if df and df < count else []


def _read_smooth(smoother: Any, name: str) -> Smooth:
    code = spline_code(name, getattr(smoother, "df", smoother.dim_basis))
    larger = tuple(spline_code(name, df) for df in larger_dfs(smoother))
    cyclic = (name,) if type(smoother).__name__ == "UnivariateCubicCyclicSplines" else ()
    return Smooth(code, (name,), smoother.dim_basis, larger=larger, cyclic=cyclic)
