"""Fit and search more columns than were selected, as far as the rows allow.

A column whose effect is too weak to be selected still biases the test if it is correlated with a
curve or a product of the others, as real columns are. So if the columns are few, all are fitted.
As they grow in number, the share that is always fitted fades away, so that no one column or row
changes the test much, and more are fitted only if the residuals call for them. The share that is
searched in full fades too.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from pywrtest._linalg import chunk_slices, factorize, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._wide import Wide, bounded_squares
from pywrtest.models.families._family import Family
from pywrtest.models.lasso._forward import Stepwise, Submodel
from pywrtest.models.lasso._selection import Selection, column_limit, critical_score

# With this many rows for each column, all are fitted, or searched in full. With fewer, doing so
# would miss over a tenth of the departures whose own t statistic is 7.
_ROWS_PER_FITTED, _ROWS_PER_SEARCHED = 8, 15
# Up to this many columns are all searched in full. The most that ever join the search is a third
# more, and their pairs can all be tried.
_MAX_SEARCHED = 48
# The pairs are held in memory in every row, so in n rows the bound is this over the root of n.
_SEARCH_BUDGET = 3000
# Components are sought for their own sake only within this many multiplications and entries.
_MAX_WORK, _MAX_ENTRIES = 3 * 10**9, 2 * 10**7

_COST = 2  # what a component must gain, on average, in twice the log likelihood; as in AIC
# An F test of all the columns leads to fitting them at the first level, if that leaves enough
# residual degrees of freedom. Otherwise it leads to a warning at the second.
_LEVEL_TO_FIT, _LEVEL_TO_WARN = 0.1, 0.02
_MIN_RESIDUAL_DF, _MIN_RESIDUAL_SHARE = 20, 0.25
_TRIED_FOR_SPREAD, _ADDED_FOR_SPREAD = 50, 4


class Widened(NamedTuple):
    """A selection with more columns and controls, and whether those span all the columns."""

    selection: Selection
    is_complete: bool


def widen(wide: Wide, selection: Selection, response: Array, family: Family) -> Widened:
    """Add the strongest other columns to the search, and components of the rest to the controls."""
    n, width = len(response), int(np.isfinite(wide.scales).sum())
    limit = column_limit(response, family)
    all_searched = min(
        limit / 2, n / _ROWS_PER_SEARCHED, _MAX_SEARCHED, _SEARCH_BUDGET / math.sqrt(n)
    )
    all_fitted = min(limit, n / _ROWS_PER_FITTED)
    fitted_share = _fading_share(width, all_fitted)
    n_fitted = round(min(width, all_fitted) * fitted_share)
    is_affordable = n * width * min(n, width) <= _MAX_WORK and n * width <= _MAX_ENTRIES

    stepwise = Stepwise(wide, response, family)
    start = np.full(n, family.link.index(response.mean(keepdims=True))[0])
    selected = stepwise.fit(selection.columns.tolist(), start)
    if selected is None or stepwise.is_exact(selected):
        return Widened(selection, False)
    model = _add_columns_of_spread(stepwise, selected, limit)
    if model is selected and n_fitted <= len(selection.columns) and not is_affordable:
        return Widened(selection, len(selection.columns) == width)
    model = _add_strongest(stepwise, model, round(width * _fading_share(width, all_searched)))
    columns = np.column_stack([np.ones(n), wide.standardised(model.columns)])
    room = max(limit - len(model.columns), 0)
    earlier = selection.controls[:room]
    factors = factorize(np.hstack([columns, earlier.T]), 1e-6)
    earlier = earlier[factors.kept[factors.kept >= columns.shape[1]] - columns.shape[1]]
    components, rank = np.empty((0, n)), width - len(model.columns)
    if is_affordable or n_fitted > len(selection.columns):
        components, rank = _components(wide, factors.q, most=n if is_affordable else n_fitted)
    candidates = np.vstack([earlier, components])
    available = len(earlier) + rank

    count, is_dense = max(n_fitted - len(model.columns), len(earlier)), selection.dense
    if count < available and is_affordable:
        count = _best_count(candidates[: max(room, count)], model, count)
        added = wide.standardised(model.columns[len(selected.columns) :]).T
        pvalue = _pvalue_of_adding(np.vstack([added, candidates]), selected)
        has_rows = model.residual_df - available >= max(_MIN_RESIDUAL_DF, _MIN_RESIDUAL_SHARE * n)
        if pvalue < _LEVEL_TO_FIT and has_rows and family.name != "binomial":
            count = available
        is_dense = is_dense or pvalue < _LEVEL_TO_WARN
    count = min(count, available)
    while count and stepwise.fit(model.columns, model.index, candidates[:count]) is None:
        count = int(0.9 * count)  # They separate some rows.
    is_complete = count == available
    widened = selection._replace(
        columns=np.sort(model.columns).astype(np.intp),
        controls=candidates[:count],
        dense=is_dense and not is_complete,
        omitted=0.0 if is_complete else selection.omitted * (1 - fitted_share),
    )
    return Widened(widened, is_complete)


def _fading_share(width: int, most: float) -> float:
    """Return one for up to `most` columns, and then a share that falls as a normal density does."""
    return math.exp(-(max(width / max(most, 1) - 1, 0) ** 2) / 2)


def _add_columns_of_spread(stepwise: Stepwise, model: Submodel, limit: int) -> Submodel:
    """Add the few columns at whose ends the residuals are clearly larger.

    A large product swamps the linear effects of its own columns, which are then not selected. But
    it makes the residuals grow with both. Random signs keep the sizes, so the draws stay valid.
    """
    if stepwise.family.name == "binomial":
        return model  # The size of a binary residual gives its sign away.
    wide, sizes = stepwise.wide, standardise(np.sqrt(np.abs(model.residuals)))
    others = np.setdiff1d(np.flatnonzero(np.isfinite(wide.scales)), model.columns)
    if not len(others):
        return model
    likeliest = others[np.argsort(-wide.squares(sizes)[others], kind="stable")[:_TRIED_FOR_SPREAD]]
    distances = standardise(np.sqrt(bounded_squares(wide.standardised(likeliest).T)))
    scores = distances @ sizes / np.sqrt(len(sizes))
    critical = critical_score(len(sizes), wide.width)
    for k in np.argsort(-scores, kind="stable")[:_ADDED_FOR_SPREAD]:
        if scores[k] > critical and len(model.columns) < limit:
            larger = [*model.columns, int(likeliest[k])]
            if len(factorize(wide.standardised(larger), 1e-4).kept) == len(larger):
                model = stepwise.fit(larger, model.index) or model
    return model


def _add_strongest(stepwise: Stepwise, model: Submodel, count: int) -> Submodel:
    """Add the columns with the largest score statistics, until the model has `count` of them.

    A column is passed over if it repeats the others, or if it would separate some rows.
    """
    wide, root = stepwise.wide, model.root_weights
    if count <= len(model.columns):
        return model
    products = wide.products(np.vstack([model.residuals, model.basis.T]) * root)
    totals = wide.squares(root**2)
    left = totals - squared_norms(products[1:].T)
    eligible = np.flatnonzero(left > 1e-7 * totals)
    ranked = eligible[np.argsort(-(products[0, eligible] ** 2) / left[eligible], kind="stable")]
    columns = np.append(model.columns, ranked[: count - len(model.columns)]).astype(np.intp)
    columns = columns[factorize(wide.standardised(columns), 1e-4).kept]
    added = [column for column in columns.tolist() if column not in model.columns]
    if larger := stepwise.fit(model.columns + added, model.index):
        return larger
    for column in added:
        model = stepwise.fit([*model.columns, column], model.index) or model
    return model


def _components(wide: Wide, basis: Array, most: int) -> tuple[Array, int]:
    """Return the first `most` principal components of what `basis` leaves of the columns.

    Each is a standardised row. Also return how many there are in all.
    """
    n, varying = len(basis), np.flatnonzero(np.isfinite(wide.scales))
    parts = (
        project_out(wide.standardised(varying[part]).T, basis)
        for part in chunk_slices(len(varying), n, 2**22)
    )
    is_wide = len(varying) > n
    if is_wide:
        gram = sum(part.T @ part for part in parts)
    else:
        gram = np.vstack([wide.products(part)[:, varying] for part in parts])
    variances, vectors = np.linalg.eigh(gram / n)
    rank = int(np.sum(variances > 1e-12 * max(variances[-1], 10)))
    vectors = vectors[:, ::-1][:, : min(most, rank)]
    if not is_wide:
        loadings = np.zeros((wide.width, vectors.shape[1]))
        loadings[varying] = vectors / wide.scales[varying, None]
        vectors = np.asarray(wide.values @ loadings)
    return standardise(project_out(vectors.T, basis)), rank


def _sums_of_squares_left(vectors: Array, model: Submodel) -> tuple[Array, Array]:
    """Add the rows of `vectors` to the fit one by one, by least squares in its working weights.

    Return the residual sum of squares and degrees of freedom after none, one, and so on to all.
    """
    width = model.basis.shape[1]
    factors = factorize(np.hstack([model.basis, (vectors * model.root_weights).T]), 1e-7)
    explained, is_new = np.zeros((2, width + len(vectors)))
    explained[factors.kept], is_new[factors.kept] = (model.residuals @ factors.q) ** 2, 1
    left = squared_norms(model.residuals) - np.cumsum(explained)
    return np.maximum(left[width - 1 :], 1e-300), len(model.residuals) - is_new.cumsum()[
        width - 1 :
    ]


def _best_count(vectors: Array, model: Submodel, fewest: int) -> int:
    """Return how many of the first `vectors` to add to the fit, if at least `fewest` must be."""
    left, df = _sums_of_squares_left(vectors, model)
    gains = df[1:] * np.log(left[:-1] / left[1:])
    return fewest + int(np.argmax(np.append(0, np.cumsum(gains[fewest:] - _COST))))


def _pvalue_of_adding(vectors: Array, model: Submodel) -> float:
    """Return the p-value of the F test for adding all the `vectors`; one if they leave no error."""
    if len(vectors) >= model.residual_df:
        return 1.0
    left, df = _sums_of_squares_left(vectors, model)
    if df[-1] == df[0]:
        return 1.0
    return float(betainc(df[-1] / 2, (df[0] - df[-1]) / 2, min(left[-1] / left[0], 1)))
