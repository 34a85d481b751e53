"""A parameter of the response's distribution that no function of the covariates stands for."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.models._groups import Groups
from pywrtest.models.interface._plotted import PlottedEstimates


class Gains(NamedTuple):
    """The rise in twice the log likelihood from the constant, the extra parameter, and both."""

    constant: float
    extra: float
    both: float


class ExtraParameter(ABC):
    """A parameter that the model fixes, such as a share of extra zeros. It has a score test.

    Attributes
    ----------
    kind : str
        The kind of its component in the diagnosis.
    terms : ndarray of shape (n,)
        Each row's part in its t statistic.
    """

    kind: str
    terms: Array

    @abstractmethod
    def describe(self) -> str:
        """Say what a significant statistic of this sign means."""

    @abstractmethod
    def gains(self) -> Gains | None:
        """Compare this parameter with the constant, if the one could be mistaken for the other."""

    @abstractmethod
    def picture(self) -> PlottedEstimates:
        """Return the picture of a finding."""

    def totals(self, groups: Groups) -> Array:
        """Return each group's part in the t statistic, for draws that give each group a sign.

        Such draws vary as much as the data do, so the totals may not exceed a variance of one.
        """
        totals = groups.sums(self.terms)
        return totals / max(float(np.linalg.norm(totals)), 1)
