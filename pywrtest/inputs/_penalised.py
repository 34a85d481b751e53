"""What is known of a fit with a quadratic penalty, beside its columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth term.

    Attributes
    ----------
    code
        The term as the formula has it. It labels the term's columns in the design.
    arguments, by
        The labels of the numbers that it is a smooth function of, and of the variable that
        multiplies it or that gives each of its levels a curve.
    size
        The number of its columns, for one level of `by`.
    larger
        Its code with a basis of twice and of four times the size, as far as it can have those.
    holds_margins
        Whether it holds a curve in each argument alone, as te(x, z) does and ti(x, z) does not.
    uses
        The labels of everything that it is computed from, if that is more than the above.
    cyclic
        The arguments in which its two ends meet.
    evaluate
        A function that returns its columns in some of the library's rows. It takes those rows, the
        new values of some numbers by label, and by label the row whose level a factor is to have.
        Without it, a smooth of one number is interpolated.
    """

    code: str
    arguments: tuple[str, ...]
    size: int
    by: str = ""
    larger: tuple[str, ...] = ()
    holds_margins: bool = True
    uses: tuple[str, ...] = ()
    evaluate: Callable[[Indices, dict[str, Array], dict[str, int]], Array] | None = None
    cyclic: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Penalised:
    """The user's fit. The model that is tested has its columns, and no penalty.

    A penalty leaves a bias in the residuals, which a test would take for a wrong form.

    Attributes
    ----------
    fitted
        Its means, which keep the refit finite; see `pywrtest/models/_anchor.py`.
    smooths, arguments
        Its smooth terms, and the columns that they are functions of.
    dialect
        The way in which its smooths are written: "mgcv", "pspline" or "GLMGam".
    plain_factors
        The variables that are known to be factors without an order.
    frailty
        The name of the groups whose estimated frailties are in the offset, if there are any.
    rows
        The positions of the present rows among the library's, unless they are all of those.
    wanted
        The code that some smooths are to have, once the library has fitted the model again.
    """

    fitted: Array
    smooths: tuple[Smooth, ...] = ()
    arguments: Columns | None = None
    dialect: str = ""
    plain_factors: tuple[str, ...] = ()
    frailty: str = ""
    rows: Indices | None = None
    wanted: dict[str, str] = field(default_factory=dict)

    @property
    def needs_library(self) -> bool:
        """Whether only the library can fit a changed model, with its new smooths or frailties."""
        return bool(self.dialect or self.frailty)

    @property
    def codes(self) -> tuple[str, ...]:
        """The code of each smooth, after any change that is wanted."""
        return tuple(self.wanted.get(smooth.code, smooth.code) for smooth in self.smooths)

    def take(self, rows: Indices) -> "Penalised":
        """Return it in some of its rows."""
        return replace(
            self,
            fitted=self.fitted[rows],
            arguments=self.arguments and self.arguments.take(rows),
            rows=rows if self.rows is None else self.rows[rows],
        )

    def parametric(self, columns: Columns) -> Indices:
        """Return the positions of the `columns` that belong to no smooth."""
        codes = {smooth.code for smooth in self.smooths}
        return np.flatnonzero([term not in codes for term in columns.terms or columns.names])

    def without_bases(self, columns: Columns) -> Columns:
        """Put the arguments of the smooths in the place of their bases."""
        if self.arguments is None:
            return columns
        return columns.select(self.parametric(columns)).joined(self.arguments.varying())
