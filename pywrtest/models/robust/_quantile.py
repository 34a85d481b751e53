"""Quantile regression.

With tied responses, the share of the rows below a true quantile is not fixed, and may follow the
covariates. So for the test, a tied response is spread evenly over the interval that would be
rounded to it. That is what adding uniform noise does, without the chance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pywrtest._checks import NothingToTest
from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.robust._check_loss import check_loss, minimise_check_loss
from pywrtest.models.robust._heaps import heap_shifts, noncentrality
from pywrtest.models.robust._scores import RankScores
from pywrtest.models.robust._slopes import corrected_slopes, linear_spread_feature, smoothed_ratios
from pywrtest.models.robust._solution import Solution
from pywrtest.models.sampling._scores import MAX_SINGLE_ROWS

MIN_ROWS_BEYOND = 5  # on the side of the fit that has fewer
_ROWS_FOR_EACH_PARAMETER = 2  # With fewer rows beyond the fit, there is a warning.
# Signs for blocks of rows cannot copy a skewness. With 30 rows beyond the fit the size is about
# 0.12, and with 250 it is right.
_ROWS_FOR_BLOCKS = 200
# A tied value is a mass, and no rounding, if its interval is this small beside a typical residual.
_NARROW = 0.1
_MAX_SHARE_IN_MASS = 0.1  # of the rows, beyond those that any fit passes through
# What heaps may add to a chi-squared statistic. Between the two, the size is 0.05 to 0.09.
_NONCENTRALITY_TO_NAME, _MAX_NONCENTRALITY = 0.5, 2


@dataclass(frozen=True, eq=False)
class Quantile(Likelihood):
    """A response whose `quantile` is the linear predictor."""

    response: Array
    quantile: float

    effect_scale = ""
    estimator = "minimum-loss"
    allows_series = True
    weight_types = ("sampling", "frequency", "precision")

    @property
    def subject(self) -> str:
        return "median" if self.quantile == 0.5 else f"{self.quantile:.6g} quantile"

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"regression of the {self.subject}"

    @property
    def rows_beyond(self) -> float:
        """The number of rows that are expected on the side of the fit that has fewer."""
        return round(len(self.response) * min(self.quantile, 1 - self.quantile), 9)

    @cached_property
    def widths(self) -> Array:
        """For a tied response, the distance to the nearest other value; for any other, zero."""
        order = np.argsort(self.response)
        ordered = self.response[order]
        # Values that differ by rounding error, as 0.1 + 0.2 and 0.3 do, are tied too.
        is_new = np.diff(ordered) > 1e-13 * np.abs(ordered[1:])
        codes = np.append(0, np.cumsum(is_new))
        gaps = np.diff(ordered)[is_new]
        nearest = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
        widths = np.empty(len(order))
        widths[order] = np.where(np.bincount(codes) > 1, nearest, 0)[codes]
        return widths

    def take(self, rows: Indices) -> "Quantile":
        return replace(self, response=self.response[rows])

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "QuantileFit":
        return self.fit(design, weights, offset, None)

    def fit(
        self, design: Columns, weights: Array, offset: Array, widths: Array | None
    ) -> "QuantileFit":
        """Fit the response as it is, or spread over intervals of these `widths`."""
        self._check()
        scale = weights / weights.mean()
        factors = factorize(design.values * scale[:, None], overwrite=True)
        coefficients, ranks = minimise_check_loss(
            factors.q,
            scale * (self.response - offset),
            self.quantile,
            None if widths is None else scale * widths,
        )
        params = np.zeros(len(design.names))
        params[factors.kept] = np.linalg.solve(factors.r, coefficients)
        residuals = self.response - offset - design.values @ params
        return QuantileFit(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=params,
            kept=factors.kept,
            log_likelihoods=-weights * check_loss(residuals, self.quantile),
            residuals=residuals,
            ranks=ranks,
        )

    def _check(self) -> None:
        response = self.response
        if np.all((response == response.min()) | (response == response.max())):
            raise ValueError(
                "The response has only one or two values, so its quantiles say almost nothing. "
                'For two, test the chance of the higher one, with `family="binomial"`.'
            )
        if self.rows_beyond < MIN_ROWS_BEYOND:
            side = "above" if self.quantile > 0.5 else "below"
            raise ValueError(
                f"Too few rows for the {self.subject}: of {len(response):,}, about "
                f"{self.rows_beyond:.2g} lie {side} it, and a test needs {MIN_ROWS_BEYOND}. Use "
                "more rows, or a quantile nearer to 0.5."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileFit(Solution):
    """`ranks` is the solution of the dual problem; see `_check_loss.py`."""

    likelihood: Quantile
    ranks: Array

    @cached_property
    def _untied(self) -> "QuantileFit":
        """The fit whose scores are tested."""
        likelihood = self.likelihood
        if not likelihood.widths.any():
            return self
        return likelihood.fit(self.design, self.weights, self.offset, likelihood.widths)

    @property
    def scores(self) -> Array:
        return self._untied.ranks - (1 - self.likelihood.quantile)

    @property
    def notes(self) -> tuple[str, ...]:
        beyond, subject, rank = self.likelihood.rows_beyond, self.likelihood.subject, len(self.kept)
        if len(self.ranks) > MAX_SINGLE_ROWS and beyond < _ROWS_FOR_BLOCKS:
            return (
                f"Only about {beyond:.0f} of so many rows lie beyond the {subject}, "
                "so the p-value may be too small. Test a quantile nearer to 0.5 too.",
            )
        if beyond >= _ROWS_FOR_EACH_PARAMETER * rank:
            return ()
        return (
            f"Only about {beyond:.0f} rows lie beyond the {subject}, for {rank} "
            "parameters. The p-value is only a rough guide, and the test has little power.",
        )

    def losses_saved(self, fitted: Array) -> Array:
        """No part of a residual beyond the move counts, so an outlier brings no rounding error."""
        move, quantile = fitted - self.fitted, self.likelihood.quantile
        near = self.residuals.clip(-np.abs(move), np.abs(move))
        return check_loss(near, quantile) - check_loss(near - move, quantile)

    def distance(self, index: Array) -> float:
        """Compare the losses, since fits that are far apart may be equally good."""
        rise = -2 * self.case_weights @ self.losses_saved(index) / self.dispersion
        return float(np.sqrt(np.abs(rise))) + self.distance_from_model(index)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """The size of each residual, and a weight that is zero in the rows that fix the fit."""
        residuals, widths = self._untied.residuals, self.likelihood.widths
        self._check_for_mass()
        sizes = np.abs(residuals) + widths / 4 * (np.abs(residuals) < widths)
        counts = np.ones(len(sizes))
        counts[np.argsort(np.abs(residuals))[: len(self.kept)]] = 0
        rounding = 1e-12 * np.median(np.abs(self.likelihood.response - self.offset))
        is_off = (sizes > rounding) & (counts > 0)
        if is_off.sum() < max(counts.sum() / 2, MIN_ROWS_BEYOND):
            raise NothingToTest(
                "The fit passes exactly through most of the rows, so there is nothing to test. Use "
                "fewer terms, and check that the response is not computed from the covariates."
            )
        typical = np.median(sizes[is_off])
        return sizes.clip(typical / 20, typical * 20), counts * self.case_weights

    def _check_for_mass(self) -> None:
        """A fit that lies in a mass of equal responses says nothing of the share below it."""
        sizes, widths = np.abs(self._untied.residuals), self.likelihood.widths
        is_within = sizes < widths / 2
        if is_within.all():
            return
        is_mass = is_within & (widths < _NARROW * np.median(sizes[~is_within]))
        values, counts = np.unique(self.likelihood.response[is_mass], return_counts=True)
        if counts.max(initial=0) > len(self.kept) + _MAX_SHARE_IN_MASS * len(sizes):
            raise self._refusal_of_mass("lies in", values[counts.argmax()])

    def _check_for_bend(self) -> str:
        """Refuse a mass that bends the quantile, and return advice on one that may do so."""
        tied, residuals = self.likelihood, self._untied.residuals
        shifts, worst = heap_shifts(
            tied.response, tied.widths, residuals, self.case_weights, tied.quantile
        )
        if not shifts.any():
            return ""
        basis, fitted = factorize(self.design.values).q, tied.response - residuals
        low, high = np.min(tied.response - tied.widths / 2), np.max(tied.response + tied.widths / 2)
        is_inside = (low <= fitted) & (fitted <= high)
        bend = noncentrality(shifts, fitted, is_inside, basis, tied.quantile)
        if bend > _MAX_NONCENTRALITY:
            raise self._refusal_of_mass("runs through", worst)
        if bend < _NONCENTRALITY_TO_NAME:
            return ""
        return (
            f"the response is exactly {worst:g} in {np.sum(tied.response == worst):,} rows. A "
            "quantile stays flat at such a heap, so the p-value may be a little too small"
        )

    def _refusal_of_mass(self, verb: str, value: float) -> ValueError:
        response = self.likelihood.response
        remedy = (
            "If some answers were rounded more coarsely than others, round them all to the "
            "coarsest unit. Otherwise test a quantile beyond the mass, or the other rows alone."
            if response.min() < value < response.max()
            else "Test a quantile further from that limit, or a censored regression, or the other "
            "rows alone if they are a group of their own."
        )
        return ValueError(
            f"The fitted {self.likelihood.subject} {verb} a mass of tied responses: "
            f"{np.sum(response == value):,} rows have the value {value:g}. A quantile stays flat "
            f"at such a heap or limit, so a test would not be valid. {remedy}"
        )

    def expected_slopes(self, features: Array) -> Array:
        """Estimate the density of each response at its quantile.

        All the residuals tell how the spread changes. Those near zero, within the bandwidth of Hall
        and Sheather, then correct that for any change of shape.
        """
        (sizes, weights), residuals = self._sizes, self._untied.residuals
        if len(features):
            linear = linear_spread_feature(sizes, weights, self.design.values)
            features = np.vstack([features, linear])
        spread = smoothed_ratios(np.log(sizes), weights, features, prior_sd=0.3)
        share = bandwidth(self.likelihood.quantile, len(sizes))
        reach = spread * np.quantile((sizes / spread)[weights > 0], min(2 * share, 0.8))
        widths = np.maximum(self.likelihood.widths, 1e-9 * reach)
        low, high = (((residuals + move) / widths).clip(-0.5, 0.5) for move in (-reach, reach))
        observed = (high - low) / (2 * reach)
        return corrected_slopes(np.mean(observed * spread) / spread, observed, weights, features)

    def unweighted_model(self, slopes: Array) -> ScoreModel:
        model = RankScores(self, slopes, self.likelihood.quantile)
        model.subject = self.likelihood.subject
        if self._untied is not self:
            model.caution = self._check_for_bend()
            model.adjustments = ("tied responses spread over the gaps between them",)
        return model


def bandwidth(quantile: float, n: int) -> float:
    """Return Hall and Sheather's share of the rows, on each side of the quantile."""
    z = special.ndtri(quantile)
    squared_density = np.exp(-z * z) / (2 * np.pi)
    return float(np.cbrt(1.96**2 * 1.5 * squared_density / (2 * z * z + 1) / n))
