"""The residuals of a mixed model whose smallest groups have fixed intercepts.

Residuals at the predicted random effects hold a part of those effects, most of all in small groups.
Their variance and their zeros then depend on the effects' distribution. These residuals compare the
rows of a group with each other, so its intercept may have any distribution and any variance.
"""

from collections.abc import Sequence

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._types import Array
from pywrtest.models._groups import GroupedColumns, Groups
from pywrtest.models.penalised._columns import PenalisedColumns, Whitening

_FIXED = 1e4  # An effect with this standard deviation is in effect not shrunk.
MIN_DF = 10


class WithinFit:
    """Least squares on a `design` and the intercepts of `groups`, with other effects left random.

    The `design` and the columns of the random effects, `terms`, have been multiplied by `root`,
    which is the root of each row's information.

    Attributes
    ----------
    design : ndarray
        The design without that factor.
    leverage : ndarray
        One less the variance of each residual, if the errors have the variance one.
    """

    def __init__(
        self, design: Array, root: Array, terms: Sequence[GroupedColumns], groups: Groups
    ) -> None:
        self.groups, self.design = groups, design / root[:, None]
        unit = root / np.sqrt(groups.sums(root**2))[groups.codes]
        own, others = [_FIXED * unit[:, None]], []
        for columns, levels in terms:
            is_coarser = groups.nested_in(levels).all()
            if is_coarser:  # The intercepts hold every column that is constant within the groups.
                held = squared_norms(groups.sums(columns.T * unit))
                columns = columns[:, held < (1 - 1e-9) * squared_norms(columns.T)]
            if is_coarser and levels.count == groups.count:
                own.append(columns)
            elif columns.size:
                others.append((columns, levels))
        self._whitening = Whitening(PenalisedColumns.of_groups([(np.hstack(own), groups), *others]))
        own[0] = np.zeros((len(root), 1))
        self._random = PenalisedColumns.of_groups([(np.hstack(own), groups), *others]).matrix
        self._has_random = bool(self._random.count_nonzero())
        self._basis = np.asarray(factorize(self._whitening @ design, 1e-9).q)
        of_design = squared_norms(self._whitening.transposed(self._basis))
        self.leverage = (self._whitening.leverage + of_design).clip(max=1)
        self.leverage[self.leverage > 1 - 1e-6] = 1

    def residuals(self, errors: Array) -> Array:
        """Fit each row of `errors`, which include the random effects."""
        rest = project_out((self._whitening @ errors.T).T, self._basis)
        return self._whitening.transposed(rest.T).T

    def draw_effects(self, generator: np.random.Generator, size: int) -> Array | float:
        """Draw the part of the errors that is due to the effects that are left random."""
        if not self._has_random:
            return 0.0
        return (self._random @ generator.standard_normal((self._random.shape[1], size))).T

    def check_enough_is_left(self, df: float) -> None:
        """Refuse a fit that leaves next to no residuals."""
        if df < MIN_DF - 0.5:
            raise NothingToTest(
                "There is nothing to test in the variance: the test compares the rows of each "
                f"{self.groups.name} with each other, and they leave {df:.0f} degrees of freedom "
                f"where it needs {MIN_DF}. Test the mean, or a model without these random effects."
            )
