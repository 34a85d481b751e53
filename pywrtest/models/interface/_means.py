"""Means that depend on several linear predictors, in the form from which effects are read."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from pywrtest._types import Array


class Means(ABC):
    """One fit of a model with k linear predictors, which together give m means in each row.

    A zero-inflated model has two predictors and one mean. A multinomial model has a probability
    for each category.

    Attributes
    ----------
    labels : tuple of str
        What follows a variable's name in the label of its effect on each mean; "" for a single one.
    indices : ndarray of shape (k, n)
        The part of each predictor that comes from the model's own terms, without any offset.
    added : ndarray of shape (k, columns)
        Each predictor's coefficient of every column that `with_columns` has added.
    """

    labels: tuple[str, ...]
    indices: Array
    added: Array

    @abstractmethod
    def at(self, changes: Array) -> tuple[Array, Array]:
        """Move the predictors by `changes`, of shape (k, n). Return the means, of shape (m, n), and
        their derivatives in the predictors, of shape (m, k, n)."""

    @abstractmethod
    def errors(self, predictor: int) -> tuple[Array, Array]:
        """Return columns that span a predictor, and each row's part in the error of their
        coefficients. Both have the shape (n, p)."""

    @abstractmethod
    def with_columns(self, columns: Mapping[str, Array]) -> "Means":
        """Fit again with further columns, given as rows under the name of their `Problem.part`.

        In the result, `added` follows their order. Raise a `ValueError` if the fit fails.
        """
