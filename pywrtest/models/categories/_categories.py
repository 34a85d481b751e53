"""A response that is one of several categories, and how many rows its model needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models.interface._likelihood import Likelihood, Maximum

_MIN_OUTSIDE = 5  # rows outside the most frequent category
_MIN_SPARE_ROWS = 5  # beyond the number of parameters
_ROWS_PER_PARAMETER = 2
_MAX_NAMED = 8


@dataclass(frozen=True, eq=False)
class Categories(Likelihood):
    """Each row's category is the one of the `levels` whose number is in `codes`."""

    codes: Indices
    levels: tuple[str, ...]

    has_categories = True

    @cached_property
    def response(self) -> Array:  # type: ignore[override]
        """The categories themselves if they are numbers, and otherwise their codes."""
        try:
            values = np.array(self.levels, dtype=float)
        except ValueError:
            return self.codes.astype(float)
        return values[self.codes] if np.isfinite(values).all() else self.codes.astype(float)

    @cached_property
    def counts(self) -> Indices:
        return np.bincount(self.codes, minlength=len(self.levels))

    def listed(self, separator: str) -> str:
        """Name the categories, or the first and the last few."""
        levels = self.levels
        return separator.join(
            levels if len(levels) <= _MAX_NAMED else (*levels[:3], "...", *levels[-2:])
        )

    def check_rows(self, parameters: int = 0) -> tuple[str, ...]:
        """Return a warning if the rows are few for the parameters, or refuse the model."""
        n, largest = len(self.codes), int(self.counts.argmax())
        outside = n - int(self.counts[largest])
        if outside < _MIN_OUTSIDE:
            raise ValueError(
                f"The response hardly varies: {outside} rows lie outside the category "
                f"{self.levels[largest]!r}, and a model needs at least {_MIN_OUTSIDE}. Use more "
                "rows, or other categories."
            )
        if n < max(2 * _MIN_OUTSIDE, parameters + _MIN_SPARE_ROWS):
            raise ValueError(
                f"Too few rows: {n} for {len(self.levels)} categories. Use fewer terms or fewer "
                'categories. If the weights count identical rows, give `weight_type="frequency"`.'
            )
        if outside >= _ROWS_PER_PARAMETER * parameters:
            return ()
        return (
            f"There are few rows for the model: {outside} outside the most frequent category, for "
            f"{parameters} parameters. The p-value is only a rough guide; use fewer terms or "
            "fewer categories.",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CategoriesMaximum(Maximum):
    """Two fits are compared by the probability that each gives to every row's own category.

    That does not depend on how a library codes its thresholds, or on its reference category.
    """

    @property
    def fitted(self) -> Array:
        return np.exp(self.log_likelihoods / self.weights)

    def distance(self, fitted: Array) -> float:
        """The squares of the rows' derivatives estimate the information."""
        with np.errstate(all="ignore"):
            gaps = np.log(fitted) - self.log_likelihoods / self.weights
        return float(np.sqrt(self.weights @ gaps**2 / self.weights.mean()))
