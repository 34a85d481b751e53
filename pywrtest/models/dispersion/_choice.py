"""Which test of the variance allows for a dependence."""

from dataclasses import replace

import numpy as np

from pywrtest._types import Array
from pywrtest.models._fit import Outcome
from pywrtest.models.dependence._structure import Dependence, with_dependence
from pywrtest.models.dispersion._clustered import ClusteredExcess, ClusteredSizes
from pywrtest.models.dispersion._excess import ExcessVariance
from pywrtest.models.dispersion._mixed_excess import MixedExcess
from pywrtest.models.dispersion._mixed_sizes import MixedSizes
from pywrtest.models.dispersion._within import WithinFit
from pywrtest.models.interface._order import CanonicalOrder
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores
from pywrtest.models.least_squares._variance import ResidualSizes
from pywrtest.models.mixed._laplace import mixed_likelihood
from pywrtest.models.mixed._scores import mixed_scores

# Signs on blocks are valid for skewed scores only if this many clusters, in effect, share them.
_CLUSTERS_FOR_BLOCKS = 500


def variance_with_dependence(
    tested: ScoreModel, mean: FittedScores, dependence: Dependence, covariates: Array
) -> ScoreModel:
    """Return the test of the variance, given the one that is `tested` in independent rows."""
    if dependence.random:
        return _mixed(mean, dependence, covariates)
    clusters = with_dependence(tested, dependence, np.empty((tested.n, 0))).units.clusters
    if clusters and isinstance(tested, ExcessVariance):
        return ClusteredExcess(tested, clusters)
    if clusters and isinstance(tested, ResidualSizes):
        return ClusteredSizes(tested, clusters)
    return tested


def needs_own_draws(model: ScoreModel, dependence: Dependence) -> bool:
    """Say whether a test of the variance must draw single rows, however many there are."""
    counts = (model.n**2 / np.sum(way.sizes**2.0) for way in model.units.ways)
    return bool(dependence.random) or any(count < _CLUSTERS_FOR_BLOCKS for count in counts)


def _mixed(mean: FittedScores, dependence: Dependence, covariates: Array) -> ScoreModel:
    assert dependence.random
    smallest = dependence.smallest or dependence.random[1]
    order = CanonicalOrder(mean, covariates, [smallest, *(by for _, by in dependence.random_terms)])
    terms = [(columns, order.renumber(by)) for columns, by in dependence.random_terms]
    fit, groups, rows = mean.null.fit, order.renumber(smallest), order.rows()
    if fit.outcome is None:
        within = WithinFit(np.asarray(fit.basis), np.sqrt(fit.weights), terms, groups)
        mixed = mixed_scores(mean, terms, are_clustered=False)
        return MixedSizes(mixed, mean.scores, within, _variance_in_words(fit.weights), rows)
    likelihood = mixed_likelihood(fit, terms)
    modes = likelihood.fit(mean.index @ likelihood.design)
    family, weights, root = likelihood.family, likelihood.weights, np.sqrt(modes.information)
    scaled = [(columns * (root / np.sqrt(weights))[:, None], by) for columns, by in terms]
    design = likelihood.design * root[:, None]
    within = WithinFit(design, root, scaled, groups)
    if family.name == "gaussian":
        mixed = ScoreModel(root * modes.working[0], modes.index, 1 / root, design[:, :0])
        return MixedSizes(
            mixed, root * modes.marginal_residuals, within, _variance_in_words(weights), rows
        )
    # The libraries estimate alpha together with the variances of the random effects.
    family = replace(family, estimates_alpha=family.name == "negative_binomial")
    outcome = Outcome(family, likelihood.response, modes.mean, weights)
    return MixedExcess(outcome, root * modes.penalised_part, within, rows)


def _variance_in_words(weights: Array) -> str:
    """A library's model of the variance arrives as weights too."""
    return "constant" if np.ptp(weights) == 0 else "as the fit's weights or variance model say"
