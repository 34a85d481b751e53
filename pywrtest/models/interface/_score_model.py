"""`ScoreModel`, which is all that the default test knows of a model.

The test asks whether adding a function w(x) to the linear predictor would improve the fit. Every
model can answer with its scores: the sum of w(x) times the scores has mean zero if it would not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import COLLAPSED, diagonal, extend, project_out, scale_rows, squared_norms
from pywrtest._ordering import TIED, sort_rows, standardise
from pywrtest._parallel import Threading
from pywrtest._random import signs
from pywrtest._types import Array, Indices
from pywrtest.models._effects import Effects
from pywrtest.models.interface._changes import TRANSFORMS, Change, Clues
from pywrtest.models.interface._equations import Equations
from pywrtest.models.interface._estimates import Estimates, Scale, back_transformation
from pywrtest.models.interface._extra import ExtraParameter
from pywrtest.models.interface._means import Means
from pywrtest.models.interface._plotted import PlottedEstimates, PlottedResiduals
from pywrtest.models.interface._remainder import Remainder
from pywrtest.models.interface._units import Units


@dataclass(frozen=True, eq=False)
class Refit:
    """Fits to several responses. Each array has a row for each fit, and a column for each row of
    the data."""

    errors: Array  # the scores of the new response at the old estimates
    scores: Array  # its scores at the new estimates
    index: Array


@dataclass(frozen=True, eq=False)
class ScoreBatch:
    """The data or some bootstrap draws, one in each row, ready for the test statistic.

    Attributes
    ----------
    spreads
        Values whose squares estimate the variances of the scores. There is either one for each
        score, with that score's sign, or a single column that serves all of them.
    index
        The values by which the rows are ranked, for the test functions along the fit.
    extra
        The t statistic of the model's `ExtraParameter` in each draw, if it has one.
    """

    scores: Array
    spreads: Array
    index: Array
    extra: Array | None = None


class ScoreModel:
    """A fitted model, as the default test sees it.

    Any model can use this class as it stands. It then gets a wild bootstrap, a refit by one Newton
    step, and suggestions of terms to add. A kind of model that knows more about its own errors, or
    that has other changes to suggest, overrides those methods in a module of its own.

    Parameters
    ----------
    scores : ndarray of shape (n,)
        The derivative of each row's log likelihood with respect to its linear predictor, divided
        by its standard deviation. For least squares these are the standardised residuals, and for
        a generalized linear model the Pearson residuals.
    index : ndarray of shape (n,)
        The fitted linear predictor, without any offset or fixed effects.
    sd : ndarray of shape (n,)
        The change in each row's linear predictor that would move its expected score by one. This
        is one over the square root of the row's information.
    basis : ndarray of shape (n, p)
        Orthonormal columns that span what the parameters can take from the scores. For a linear
        predictor X @ beta, they span X / sd.
    slopes : ndarray of shape (n, p), optional
        How the index moves when the scores move along each column of `basis`. By default this is
        `sd` times `basis`.

    Attributes
    ----------
    units : Units
        What is independent.
    effects : Effects or None
        Fixed effects that are absorbed. `scores` and `basis` are orthogonal to them.
    whitening : tuple of matrices
        What was applied to `scores` and `basis`, in this order, to make the scores uncorrelated.
    response, tie_tolerance
        Many rows are put in an order that depends only on their values. It starts from the
        response, and takes scores that are closer than the tolerance as equal.
    """

    # The words of the printed result.
    target = "mean"
    subject = ""  # what the title says is tested, if that is not the target
    whole = ""  # what the effect size is a share of, if that is not the residual variance
    bootstrap_name = "wild bootstrap"
    claim = "the {} has the form of the model"
    alternative = "the {} depends on the covariates in some other way"
    assumption = "whatever the variance"
    claims: tuple[str, str] | None = None  # both hypotheses, if they are not of a model's form
    proviso = ""  # what the null hypothesis must add about its subject
    adjustments: tuple[str, ...] = ()
    # What effects are measured on, such as "the log hazard"; "" for the response. See `scale`.
    effect_scale = "the linear predictor"

    # The key of the prior over the departures along the fit; see `adaptive/basis/_along_fit.py`.
    prior_name = "plain"
    # If the index was not estimated, it is searched as the covariate of this name, and not ranked.
    index_name = ""
    # Whether the errors are symmetric enough that each row can be ranked by a fit without it.
    ranks_without_own_row = False
    # Whether the test may weight the rows by estimated variances; see `reweighted`.
    accepts_weights = False
    # What `gain` is multiplied by, if the rows count for less than their number.
    gain_scale = 1.0
    # Whether gains are those of generalised cross-validation; see `leverage_left_out`.
    pools_leverage = False
    # Where `refit` may run, which matters if it calls a function of the user.
    threading = Threading.FREE
    # If a refit is no projection of the rows, these give the sums and their draws. The arrays below
    # then need only approximate the model, as they serve to choose the test functions.
    equations: Equations | None = None
    # A parameter that is tested beside the functions, such as the share of extra zeros in counts.
    extra: ExtraParameter | None = None
    # With instruments, the scores move along these columns when the parameters change, and `basis`
    # holds their first-stage fits. Such a model must have an intercept.
    regressors: Array | None = None
    # If the mean depends on several linear predictors, effects are read from this.
    means: Means | None = None
    # If it has several sets of residuals, a model for each. A picture shows the clearest of them.
    views: Sequence["ScoreModel"] = ()

    def __init__(
        self, scores: Array, index: Array, sd: Array, basis: Array, slopes: Array | None = None
    ) -> None:
        self.scores = scores
        self.index = index
        self.sd = sd
        self.basis = basis
        if slopes is not None:
            self.slopes = slopes
        self.units = Units()
        self.effects: Effects | None = None
        self.whitening: tuple[Any, ...] = ()
        self.response = scores
        self.tie_tolerance = TIED

    @property
    def n(self) -> int:
        return len(self.scores)

    @property
    def effective_rows(self) -> float:
        """The number of rows with equal, symmetric scores whose sums would be as near to normal."""
        return self.n

    @cached_property
    def slopes(self) -> Array:
        return scale_rows(self.basis, self.sd)

    @property
    def indices(self) -> Array:
        """The index of each predictor that is tested, as rows."""
        joint = self.equations.predictors if self.equations else None
        return joint.indices if joint else self.index[None]

    @property
    def df_of_column(self) -> int:
        """The number of coefficients that one more column in the formula would have."""
        return self.equations.predictors.df if self.equations and self.equations.predictors else 1

    @property
    def has_plain_rows(self) -> bool:
        """Whether the rows are independent as they stand, with no clusters, effects or filter."""
        return not (self.units.clusters or self.effects or self.whitening)

    @property
    def is_imprecise(self) -> bool:
        """Whether rounding error shows in the fit, as when the response is far from zero."""
        return self.tie_tolerance > 1.1 * TIED

    # ---- What a function of the covariates does to the scores ----

    def residualize(self, functions: Array) -> Array:
        """Return what functions in the linear predictor would add to the scores after a refit.

        The functions lie along the last axis. The refit has an intercept, even if the model lacks
        one, because a missing intercept is tested on its own; see `constant`.
        """
        return project_out(self.score_shift(functions), self.nuisance, self.regressors)

    def score_shift(self, functions: Array) -> Array:
        """Return the same before the refit of the parameters, but after that of fixed effects."""
        return self.transform(functions * self.sensitivity)

    def transform(self, vectors: Array) -> Array:
        """Whiten vectors along the last axis, and remove the fixed effects from them."""
        for step in self.whitening:
            vectors = (step @ vectors.reshape(-1, self.n).T).T.reshape(vectors.shape)
        return self.effects.remove(vectors) if self.effects else vectors

    @cached_property
    def sensitivity(self) -> Array:
        """How much each expected score moves with its linear predictor, scaled to be near one."""
        return self.sd.mean() / self.sd

    @cached_property
    def nuisance(self) -> Array:
        """`basis`, with a last column for the intercept if the model lacks one."""
        ones = np.ones(self.n)
        if self.spans(ones, add_intercept=False):
            return self.basis
        return extend(self.basis, self.score_shift(ones))

    @cached_property
    def constant(self) -> Array | None:
        """That last column, or None if the model spans the intercept."""
        return None if self.nuisance is self.basis else self.nuisance[:, -1].copy()

    def without_constant(self, scores: Array) -> Array:
        """Remove from scores, along the last axis, what a missing intercept would explain."""
        return scores if self.constant is None else project_out(scores, self.constant[:, None])

    def spans(self, functions: Array, add_intercept: bool = True) -> bool:
        """Say whether the model already contains all of these functions."""
        basis = self.nuisance if add_intercept else self.basis
        shifts = self.score_shift(functions)
        rest = squared_norms(project_out(shifts, basis))
        if self.regressors is not None:
            rest = np.minimum(rest, squared_norms(project_out(shifts, self.regressors, self.basis)))
        return bool(np.all(rest <= COLLAPSED**2 * squared_norms(functions * self.sensitivity)))

    @property
    def residual_df(self) -> int:
        absorbed = self.effects.rank if self.effects else 0
        return self.n - self.nuisance.shape[1] - absorbed

    @cached_property
    def leverage(self) -> Array:
        leverage = squared_norms(self.basis)
        return leverage + self.effects.leverage if self.effects else leverage

    @cached_property
    def leverage_correction(self) -> Array:
        """1 / sqrt(1 - h), which restores a score's variance; zero in a row fitted exactly."""
        rest = 1 - self.leverage
        return 1 / np.sqrt(np.where(rest > 1e-9, rest, np.inf))

    @property
    def mean_model(self) -> "ScoreModel":
        """The model whose fit gives `index`. In a test of the variance it is not this one."""
        return self

    @property
    def drift(self) -> Array | None:
        """How far each expected score falls when the fit of `mean_model` rises by one `sd`.

        In a test of the variance with skewed errors, an error in the fitted mean shifts the scores.
        Draws of blocks do not refit the mean, and use this to allow for it. It is None if `basis`
        accounts for every estimate that moves the scores.
        """
        return None

    def has_signal(self, rows: Indices | slice) -> bool:
        """Say whether `index` varies, in these rows, clearly more than its estimation error does.

        If it does not, it points wherever the errors do, and searching along it only costs power
        ("signal along the fit" in validation/corrections.py).
        """
        index, slopes = self.index[rows], self.mean_model.slopes[rows]
        if np.ptp(index) <= 1e-12 * np.abs(index).max():
            return False
        critical = 2 + 4 / max(slopes.shape[1] - 1, 1)  # for a ratio that is like an F statistic
        return bool(index.var() > critical * slopes.var(axis=0).sum())

    def reweighted(self, relative_sd: Array) -> "ScoreModel | None":
        """Return the fit if each row's standard deviation were multiplied by `relative_sd`.

        Return None if that fit fails. It is only asked of a model that `accepts_weights`.
        """
        return None

    def with_unequal_variances(self) -> "ScoreModel":
        """Return the same fit, with draws that do not take the rows' variances to be alike."""
        return self

    # ---- The bootstrap ----

    def observed(self) -> ScoreBatch:
        """Return the data as a batch of one."""
        return self.as_batch(Refit(self.scores[None], self.scores[None], self.index[None]))

    def resample(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        """Draw scores under the null hypothesis, as a refit would leave them."""
        return self.as_batch(self.refit(self.draw_errors(generator, size)))

    def draw_errors(self, generator: np.random.Generator, size: int) -> Array:
        """Draw random signs on the scores over sqrt(1 - h), which keeps each row's own variance.

        Without that factor the draws vary too little, and small samples are rejected too often
        ("leverage in the draws" in validation/corrections.py).
        """
        drawn = signs(generator, size, self.n)
        if self.units.time_order is not None:  # so that the order of the rows does not matter
            drawn = drawn[:, self.units.time_order.argsort()]
        return drawn * (self.scores * self.leverage_correction)

    def refit(self, errors: Array) -> Refit:
        """Fit again by one Newton step, which is exact for a linear model."""
        rest = self.effects.remove(errors) if self.effects else errors
        step = rest @ self.basis
        moved = self.basis if self.regressors is None else self.regressors
        return Refit(errors, rest - step @ moved.T, self.index + step @ self.slopes.T)

    def as_batch(self, refit: Refit) -> ScoreBatch:
        index = refit.index
        if self.ranks_without_own_row:
            index = index - self._own_influence * refit.scores
        return ScoreBatch(refit.scores, self.spreads(refit), index)

    def spreads(self, refit: Refit) -> Array:
        """Return the scores themselves, so that each row's own square estimates its variance."""
        return self.without_constant(refit.scores)

    @cached_property
    def shrinkage(self) -> float:
        """How far the test moves each sum's own variance towards one that is pooled."""
        return 0.0

    def pooled_spread(self, scores: Array) -> Array:
        """Return one standard deviation for each row of `scores`, as a column."""
        return np.sqrt(squared_norms(self.without_constant(scores)) / self.residual_df)[:, None]

    @cached_property
    def _own_influence(self) -> Array:
        """Times a row's score, this is how far the row has pulled itself past its neighbours.

        Rows of large variance pull themselves towards the ends of the ranking. If that is not
        undone, it looks like curvature, and raises the size with many covariates
        ("ranks without own row" in validation/corrections.py).

        A pull that moves the neighbours in the ranking too changes no rank. Undoing it would rank
        the rows by their own scores wherever the fit is flat, as it is within two treatment groups.
        """
        ordering = sort_rows(standardise(self.index[None]))
        order, (first, last) = ordering.order[0], ordering.ties_of_first_row()
        # The neighbours are the rows on either side, with any that are tied with those.
        start, end = first[np.maximum(first - 1, 0)], last[np.minimum(last + 1, self.n - 1)]
        slopes = self.slopes[order]
        totals = np.vstack([np.zeros(slopes.shape[1]), slopes.cumsum(axis=0)])
        neighbours = (totals[end + 1] - totals[start] - slopes) / (end - start)[:, None]
        influence = np.einsum("ik,ik->i", slopes - neighbours, self.basis[order])
        influence[first < last] = 0  # Tied rows would be ranked by their scores alone.
        return ordering.scatter(influence[None])[0] * self.leverage_correction**2

    # ---- The effects of the variables ----

    @property
    def scale(self) -> Scale | None:
        """What turns `linear_predictor` into the mean. If None, effects are differences in it."""
        return None

    @property
    def linear_predictor(self) -> Array:
        """The index, with any offset and fixed effects."""
        return self.index

    def expected_scores(self, functions: Array) -> Array:
        """Return `score_shift` in the units of the scores, which are those that `slopes` has."""
        if not self.basis.shape[1]:
            return self.score_shift(functions) / self.sd.mean()
        unit = self.score_shift(self.slopes[:, 0]) @ self.basis[:, 0]
        return self.score_shift(functions) / unit

    def mended(self, columns: Array, change: Change, shares: Array) -> Estimates:
        """Fit again with further `columns`, given as rows, and the scale that `change` suggests.

        This is one Newton step, which is exact for a linear model. `shares` weight the rows in an
        average. A model that refits in full raises a `ValueError` if that fails.
        """
        scores, index = self.scores, self.index
        if change.response:
            transformed = TRANSFORMS[change.response](self.response)
            scores, index = self.expected_scores(transformed), np.zeros(self.n)
        shifts = self.expected_scores(columns) if len(columns) else columns
        added = np.zeros(len(columns))
        if len(columns):
            added = np.linalg.lstsq(project_out(shifts, self.basis).T, scores, rcond=1e-12)[0]
        index = index + self.slopes @ ((scores - added @ shifts) @ self.basis)
        fitted = index + added @ columns
        if not change.response:
            return Estimates(index, added, self.linear_predictor + fitted - self.index, self.scale)
        if self.effects:
            effects = Effects(self.effects.groups, diagonal(1 / self.sd))
            fitted = transformed - self.sd * effects.remove((transformed - fitted) / self.sd)
        scale = back_transformation(change.response, fitted, self.response, shares)
        return Estimates(index, added, fitted, scale)

    def influence_of_fit(self, weights: Array) -> Array:
        """Return how each score moves ``weights @ linear_predictor``, for each row of `weights`."""
        if not self.effects:
            return (weights @ self.slopes) @ self.basis.T
        scaled = weights * self.sd
        return scaled - project_out(self.effects.remove(scaled), self.basis)

    def error_terms(self, influence: Array) -> Array:
        """Return each row's part in the error of an estimate that is ``influence @ scores``."""
        return influence * self.scores

    def variances(self, influence: Array, fit: "ScoreModel") -> Array:
        """Return the variance of ``influence @ fit.scores``, under this model's dependence.

        `fit` is this model, or the one that it wraps or stands for. It is the sandwich variance,
        with the small-sample factor known as HC1 or, for clusters, CR1.
        """
        return self.variances_of_sums(fit.error_terms(influence), fit)

    def variances_of_sums(self, terms: Array, fit: "ScoreModel") -> Array:
        """Return the same from each row's part in the error, along the last axis of `terms`."""
        clusters = self.units.clusters
        df = self.n - fit.basis.shape[1] - (fit.effects.rank if fit.effects else 0)
        if clusters is None:
            return squared_norms(terms) * (self.n / df)
        # Fixed effects that are nested in the clusters take nothing from the sums of those.
        for groups in fit.effects.groups if fit.effects else ():
            if any(groups.nested_in(way).all() for way in clusters.ways):
                df = min(df + groups.count - 1, self.n - 1)
        count = clusters.ways[0].count
        return clusters.variances(terms) * (count / (count - 1) * (self.n - 1) / df)

    # ---- The diagnosis ----

    @cached_property
    def remainder(self) -> Remainder:
        """The scores before any column is added, from which the findings are taken one by one."""
        leverage = self.leverage if self.constant is None else self.leverage + self.constant**2
        scores = self.without_constant(self.scores)
        added = np.empty((0, self.n))
        return Remainder(scores, added, leverage, self.residualize, None, self.pools_leverage)

    def modified(self, functions: Array, pattern: int) -> Array:
        """Do what `remainder.residualize` does, for effects that follow a pattern of change.

        It is only asked of a model whose `equations` have a modifier or several predictors.
        """
        raise TypeError("The effects of this model have nothing to change with.")

    def gain(self, change: Change) -> float:
        """Return what adding the columns of `change` would bring.

        The scale is that of twice the log likelihood, less what the columns gain by chance.
        """
        return self.remainder.gain(self.remainder.directions_of(change.stacked_columns))

    def gain_by_row(self, change: Change) -> Array:
        """Return each row's part in `gain`, up to a constant. They give its standard error."""
        start = self.remainder
        before = start.left_out_scores**2
        after = start.after(start.directions_of(change.stacked_columns)).left_out_scores ** 2
        return (before / before.mean() - after / (after.mean() + 1e-300)) * self.gain_scale

    def share(self, gain: float) -> float:
        """Return the share of the leave-one-out error that a `gain` stands for."""
        return float(-np.expm1(-gain / (self.n * self.gain_scale)))

    def suggest(self, clues: Clues) -> Change | None:
        """Choose between the best terms and any other change that this kind of model allows."""
        return clues.terms

    def advise(self, kinds: list[str], change: Change | None) -> str:
        """Return advice in words, from the kinds of the findings and the suggested change."""
        return ""

    def describe_constant(self, score: float) -> tuple[str, Change | None]:
        """Say what it means that the scores do not average zero, and what would correct it."""
        return "a missing intercept", Change(intercept=True)

    def hypotheses(self) -> tuple[str, str]:
        """Return the null hypothesis and the alternative, in words."""
        if self.claims:
            return f"{self.claims[0]} ({self.assumption})", self.claims[1]
        subject, proviso = self.subject or "mean", self.proviso and f"; {self.proviso}"
        claim, alternative = (text.format(subject) for text in (self.claim, self.alternative))
        return f"{claim} ({self.assumption}){proviso}", alternative

    def plotted_residuals(self) -> PlottedResiduals:
        """Return working residuals for bins. Single ones would show only a discrete response's
        stripes."""
        label = "residual in bins (link scale)"
        index_label = "linear index, less the fixed effects" if self.effects else "linear index"
        values, precision = self.scores * self.sd, self.sd**-2
        return PlottedResiduals(values, label, self.index, index_label, precision, basis=self.basis)

    def plotted_estimates(self, kind: str, variables: tuple[str, ...]) -> PlottedEstimates | None:
        """Return the model's own picture of a finding, if its residuals would not show it."""
        return None

    def plotted_term(self, columns: Array) -> Array | None:
        """Fit these columns, on the scale of `plotted_residuals`, and return two rows.

        The first is the fitted term, and the second what the model's own terms give up to it.
        """
        columns = standardise(columns)
        new = project_out(self.transform(columns / self.sd), self.basis)
        coefficients = np.linalg.lstsq(new @ new.T, new @ self.scores, rcond=1e-12)[0]
        term = coefficients @ columns
        return np.array([term, coefficients @ new * self.sd - term])
