"""Forward selection of columns, in an unpenalised fit with a canonical link."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._likelihood import QuasiLikelihood, regression_on
from pywrtest.models._newton import NotConverged, minimise
from pywrtest.models._wide import Wide
from pywrtest.models.families._family import Family

_LOOK_AHEAD = 5  # steps that may gain too little, in case the later ones make up for them
_TOLERANCE, _MAX_ITERATIONS = 1e-3, 60  # The fits only choose columns.


@dataclass(frozen=True, eq=False)
class Submodel:
    """The fit of an intercept and some of the columns."""

    columns: list[int]
    index: Array
    residuals: Array  # Pearson's
    root_weights: Array  # the square roots of the working weights
    basis: Array  # orthonormal columns that span the weighted design
    loss: float

    @property
    def residual_df(self) -> int:
        return len(self.index) - len(self.columns) - 1


@dataclass(frozen=True, eq=False)
class Stepwise:
    """The data from which columns are selected."""

    wide: Wide
    response: Array
    family: Family

    def fit(
        self, columns: list[int], start: Array, controls: Iterable[Array] = ()
    ) -> Submodel | None:
        """Fit from near the linear predictor `start`. Return None if the estimates are infinite."""
        family, response = self.family, self.response
        design = np.column_stack([np.ones(len(start)), self.wide.standardised(columns), *controls])
        regress = regression_on(design)
        likelihood = QuasiLikelihood(
            family, response, regress, tolerance=_TOLERANCE, max_iterations=_MAX_ITERATIONS
        )
        try:
            index = minimise(likelihood, regress(start, family.variance(family.mean(start))))
        except NotConverged:
            return None
        mean = family.mean(index)
        root = np.sqrt(family.variance(mean))
        basis = np.linalg.qr(design * root[:, None])[0]
        residuals = project_out((response - mean) / root, basis)
        loss = float(family.loss(response, mean).sum())
        return Submodel(columns, index, residuals, root, basis, loss)

    def forward(self, min_gain: float, limit: int) -> tuple[Submodel, tuple[str, float] | None]:
        """Add up to `limit` columns while they gain `min_gain` each, on average over a few steps.

        Also return the first column that mattered but separated the rows, if there was one, with
        the share of the residuals that it explains.
        """
        wide, family, n = self.wide, self.family, len(self.response)
        start = np.full(n, family.link.index(self.response.mean(keepdims=True))[0])
        current = self.fit([], start)
        assert current is not None  # A mean within the family's range can always be fitted.
        best, separating = current, None
        is_tried = ~np.isfinite(wide.scales)
        surplus, idle_steps = 0.0, 0
        # Each column's sum of squares within the first `counted` vectors of the fit's basis.
        explained, counted = np.zeros(wide.width), 0
        while idle_steps < _LOOK_AHEAD and len(current.columns) < limit:
            if self.is_exact(current):
                break
            root = current.root_weights
            if family.is_least_squares:
                totals = np.full(wide.width, float(n))
            else:  # The weights have changed, and with them the whole basis.
                totals = wide.squares(root**2)
                explained, counted = np.zeros(wide.width), 0
            products = wide.products(
                np.vstack([current.residuals, current.basis.T[counted:]]) * root
            )
            explained = explained + squared_norms(products[1:].T)
            counted = current.basis.shape[1]
            is_eligible = ~is_tried & (explained < (1 - 1e-7) * totals)
            scores = products[0] ** 2 / np.where(is_eligible, totals - explained, np.inf)
            column = int(scores.argmax())
            if scores[column] <= 0:
                break
            is_tried[column] = True
            idle_steps += 1
            larger = self.fit([*current.columns, column], current.index)
            if larger is not None:
                surplus += self.gain(current, larger) - min_gain
                current = larger
                if surplus > 0:
                    best, surplus, idle_steps = current, 0.0, 0
            elif current is best and scores[column] > min_gain and separating is None:
                share = float(scores[column] / squared_norms(current.residuals))
                separating = (wide.names[column], share)
        return best, separating

    def prune(self, model: Submodel, min_gain: float) -> Submodel:
        """Drop the columns that only stood in for later ones, and now gain under `min_gain`."""
        while model.columns:
            ones = np.ones(len(self.response))
            design = np.column_stack([ones, self.wide.standardised(model.columns)])
            inverse = np.linalg.pinv(design * model.root_weights[:, None])[1:]
            wald = (inverse @ (model.index * model.root_weights)) ** 2 / squared_norms(inverse)
            weakest = int(wald.argmin())
            smaller = self.fit(model.columns[:weakest] + model.columns[weakest + 1 :], model.index)
            if smaller is None or self.gain(smaller, model) > min_gain:
                break
            model = smaller
        return model

    def gain(self, smaller: Submodel, larger: Submodel) -> float:
        """Return a statistic that is about chi-squared on one degree of freedom if the column that
        `larger` adds is useless."""
        if self.family.is_least_squares:
            return float(larger.residual_df * np.log(smaller.loss / (larger.loss + 1e-300)))
        dispersion = 1.0
        if self.family.name != "binomial":
            dispersion = float(squared_norms(larger.residuals)) / larger.residual_df
        # The deviance overstates a gain near separation, and the score statistic one that rests on
        # a few rows. So the smaller of the two is taken.
        change = project_out((larger.index - smaller.index) * smaller.root_weights, smaller.basis)
        score = float((smaller.residuals @ change) ** 2 / (change @ change + 1e-300))
        return min(2 * (smaller.loss - larger.loss), score) / (dispersion + 1e-300)

    def is_exact(self, model: Submodel) -> bool:
        """Say whether the residuals are only rounding error."""
        largest = np.abs(model.residuals * model.root_weights).max()
        return bool(largest <= 1e-10 * np.abs(self.response).max())
