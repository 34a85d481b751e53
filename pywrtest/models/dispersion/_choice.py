"""Which test of the variance allows for a dependence."""

from pywrtest.models.dependence._clusters import Clustered
from pywrtest.models.dependence._structure import Dependence, with_dependence
from pywrtest.models.dispersion._clustered import ClusteredExcess, ClusteredSizes
from pywrtest.models.dispersion._within import WithinSizes, within_groups
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores


def variance_with_dependence(
    tested: ScoreModel, mean: FittedScores, dependence: Dependence
) -> ScoreModel:
    """Return the test of the variance, given the one that is `tested` in independent rows."""
    if dependence.random:
        residualize, leverage = within_groups(mean, *dependence.random)
        words = mean.null.variance_description
        return WithinSizes(mean, mean.scores, residualize, leverage, words)
    model = with_dependence(tested, dependence, mean.basis[:, :0])
    return (ClusteredSizes if tested.drift is not None else ClusteredExcess)(tested, model.clusters) if isinstance(model, Clustered) else tested
