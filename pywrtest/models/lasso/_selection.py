"""Choose the columns on which a sparse model is tested, whatever the user's penalty was.

Cross-validation lets in noise, which costs the test both size and power, and a lasso's shrinkage
leaves signal in the residuals. So columns enter an unpenalised fit one by one, and each must gain
more than the best of that many useless columns would.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pywrtest._linalg import chunk_slices, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models._wide import Wide
from pywrtest.models.families._family import Family
from pywrtest.models.lasso._controls import component_controls, neighbour_controls
from pywrtest.models.lasso._forward import Stepwise, Submodel

_EVENTS_PER_COLUMN = 5  # With fewer, a logistic fit comes near to separating the events.
_ROWS_PER_CONTROL = 9
_MAX_COLUMNS = 400
# The signal is called dense if the selected columns times the log of all the columns exceed this
# share of the rows, or if the signal that is left exceeds so many standard deviations.
_DENSE_SHARE, _DENSE_SIGNAL = 0.75, 4.0


class Selection(NamedTuple):
    """The columns of the null model, and what was learnt in choosing them.

    Attributes
    ----------
    controls
        Further covariates, as rows, that join `columns` in the null model; see `_controls`.
    penalty
        The plug-in penalty for the lasso.
    dense
        Whether the signal does not look sparse.
    omitted
        The share of the residual variance that a bootstrap draw gives to omitted effects.
    separating
        A column that matters but cannot be fitted, and the share of the residuals that it explains.
    """

    columns: Indices
    controls: Array
    penalty: float
    dense: bool
    omitted: float
    separating: tuple[str, float] | None


def critical_score(n: int, width: int) -> float:
    """Return the value that the largest of `width` normal scores exceeds with probability
    0.1 / log n."""
    return float(-ndtri(0.05 / np.log(n) / width))


def column_limit(response: Array, family: Family) -> int:
    """Return the most columns that an unpenalised fit of this response may have."""
    n = len(response)
    if family.name == "binomial":
        affordable = float(min(response.sum(), n - response.sum())) / _EVENTS_PER_COLUMN
    else:
        affordable = (n - 8) / 3
    return min(_MAX_COLUMNS, int(affordable))


def select(wide: Wide, response: Array, family: Family) -> Selection:
    """Select the columns, and the controls that go with them."""
    n, limit = len(response), column_limit(response, family)
    critical = critical_score(n, wide.width)
    stepwise = Stepwise(wide, response, family)
    model, separating = stepwise.forward(critical**2, limit)
    reached_limit = len(model.columns) == limit < wide.width
    model = stepwise.prune(model, critical**2 / 2)

    noise = np.sqrt(squared_norms(model.residuals * model.root_weights) / model.residual_df)
    signal_left = _remaining_signal(wide, model)
    is_crowded = len(model.columns) * np.log(wide.width) > _DENSE_SHARE * n
    is_dense = reached_limit or is_crowded or signal_left > _DENSE_SIGNAL
    is_dense = is_dense and not stepwise.is_exact(model)

    model = _ensure_testable(stepwise, model)
    # Without controls, true models of gene expression are rejected three times too often
    # ("controls" in validation/corrections.py).
    max_controls = 0
    if wide.width > limit:
        max_controls = min(n // _ROWS_PER_CONTROL, limit - len(model.columns))
    controls = list(component_controls(wide, max_controls))
    omitted = _omitted_share(signal_left, n, family) if controls else 0.0
    controls = controls or list(neighbour_controls(wide, model.columns, max_controls))
    while controls and stepwise.fit(model.columns, model.index, controls) is None:
        controls.pop()
    return Selection(
        columns=np.sort(model.columns).astype(np.intp),
        controls=np.reshape(controls, (-1, n)),
        penalty=1.1 * critical * noise / np.sqrt(n),
        dense=bool(is_dense),
        omitted=omitted,
        separating=separating,
    )


def _ensure_testable(stepwise: Stepwise, model: Submodel) -> Submodel:
    """If the columns allow no product and no curve, add the first column that allows a curve."""
    if len(model.columns) > 1:
        return model
    wide = stepwise.wide
    every_column = [list(range(wide.width)[part]) for part in chunk_slices(wide.width, 1, 100)]
    for columns in [model.columns, *every_column]:
        values = wide.standardised(columns)
        is_inner = (values > values.min(axis=0)) & (values < values.max(axis=0))
        for k in np.flatnonzero(is_inner.mean(axis=0) > 0.02):
            larger = stepwise.fit(list({*model.columns, columns[k]}), model.index)
            if larger is not None:
                return larger
    return model


def _omitted_share(signal_left: float, n: int, family: Family) -> float:
    """Guess how much of the residual variance is omitted effects that the controls miss.

    The constants were chosen by simulation, on the gene expression data of `validation/wide.py`.
    """
    share = float(np.clip(0.13 + 0.05 * signal_left, 0.08, 0.4)) * min(300 / n, 1)
    return share / 3 if family.name == "binomial" else share


def _remaining_signal(wide: Wide, model: Submodel) -> float:
    """Return the standard deviations by which the sum of the squared scores of all the columns
    exceeds that of residuals with random signs."""
    signs = np.random.default_rng(0).choice([-1, 1], (40, len(model.index)))
    draws = project_out(np.vstack([model.residuals, signs * model.residuals]), model.basis)
    totals = squared_norms(wide.products(draws * model.root_weights))
    # Cube roots are nearly normal, even if one common factor dominates the columns.
    roots = np.cbrt(totals / (squared_norms(draws) + 1e-300))
    return float((roots[0] - roots[1:].mean()) / (roots[1:].std() + 1e-9 * roots[0] + 1e-300))
