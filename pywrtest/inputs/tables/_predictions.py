"""Reading predictions and the response that they predict, with the usual mistakes in them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.tables._columns import unchecked_columns
from pywrtest.inputs.tables._frames import as_pandas, is_factor
from pywrtest.inputs.tables._responses import read_family
from pywrtest.models.families._family import Family

_TWO_CODES = ([-1, 1], [1, 2])  # Libraries use these for the two classes too.


class Response(NamedTuple):
    """A response, with NaN where it is missing.

    Attributes
    ----------
    trials
        The numbers of trials, if it was given as successes and failures.
    classes
        Its two labels, with the event second, if it was given as labels.
    """

    values: Array
    trials: Array | None = None
    classes: tuple[Any, ...] = ()


def read_numbers(value: Any, argument: str) -> Array:
    """Return one or more columns of numbers, which may be missing but not infinite."""
    table = as_pandas(value)
    if isinstance(table, pd.Series | pd.DataFrame | pd.Categorical):
        is_text = any(is_factor(column) for _, column in pd.DataFrame(table).items())
    else:
        is_text = np.asarray(table).dtype.kind in "US"
    if is_text:
        remedy = "Give the probability of the event, not the class."
        remedy = remedy if argument == "predicted" else "Convert it."
        raise TypeError(f"`{argument}` must be numeric, not a factor or text. {remedy}")
    values = unchecked_columns(table, argument, None).values.copy()
    if np.isinf(values).any():
        raise ValueError(f"`{argument}` has infinite values. Drop or correct those rows.")
    return values


def read_vector(value: Any, argument: str) -> Array:
    """Do the same for one column."""
    values = read_numbers(value, argument)
    if values.shape[1] != 1:
        raise ValueError(f"`{argument}` must be one column; it has {values.shape[1]}.")
    return values[:, 0]


def read_response(y: Any) -> Response:
    """Read numbers, labels of two classes, or two columns of successes and failures."""
    y = as_pandas(y)
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = pd.DataFrame(y).iloc[:, 0]
    if np.ndim(y) == 1 and is_factor(column := pd.Series(y)):
        codes, classes = pd.factorize(column, sort=True)
        if len(classes) != 2:
            raise ValueError(
                f"`y` must have two classes, and it has {len(classes)}. Test one class against "
                "the rest, with its probability in `predicted`."
            )
        return Response(np.where(codes < 0, np.nan, codes), classes=tuple(classes))
    values = read_numbers(y, "y")
    if values.shape[1] == 1:
        return Response(values[:, 0])
    if values.shape[1] != 2 or (values < 0).any():
        raise ValueError("`y` must be one column, or two columns of successes and failures.")
    trials = values.sum(axis=1)
    return Response(values[:, 0] / np.where(trials == 0, 1, trials), trials)


def prediction_family(name: Any, y: Response, predicted: Any, has_exposure: bool) -> Family | None:
    """Return the family that is named, or else the one that the data show. None is Gaussian."""
    if name is None:
        has_two_columns = np.shape(predicted)[1:] == (2,)
        if has_exposure:
            name = "poisson"
        elif y.trials is not None or has_two_columns or _has_two_classes(y, predicted):
            name = "binomial"
    found = read_family(name or "gaussian", None)
    assert found is not None
    if found.name not in ("gaussian", "binomial", "poisson", "negative_binomial"):
        raise ValueError(
            '`family` must be "gaussian", "binomial" or "poisson". The test does not rely on the '
            'variance, so "poisson" suits any response that is never negative.'
        )
    if found.name != "binomial" and (y.classes or y.trials is not None):
        raise ValueError('Classes, or successes and failures, need `family="binomial"`.')
    if has_exposure and found.name in ("gaussian", "binomial"):
        raise ValueError(
            '`exposure` is for counts, with `family="poisson"`. For trials, give `y` as two '
            "columns of successes and failures."
        )
    if found.name == "gaussian":
        return None
    return Family.named("binomial" if found.name == "binomial" else "poisson")


def _has_two_classes(y: Response, predicted: Any) -> bool:
    """Codes other than 0 and 1 could be amounts, so they count only beside probabilities."""
    codes = np.unique(y.values[~np.isnan(y.values)]).tolist()
    if codes in _TWO_CODES:
        values = read_numbers(predicted, "predicted")
        return not ((values < 0) | (values > 1)).any()
    return set(codes) <= {0, 1}


def as_events(y: Response) -> Response:
    """Recode a binomial response of -1 and 1, or of 1 and 2, as 0 and 1."""
    codes = np.unique(y.values[~np.isnan(y.values)]).tolist()
    if codes not in _TWO_CODES:
        return y
    events = (y.values - codes[0]) / (codes[1] - codes[0])
    return Response(events, classes=tuple(map(int, codes)))


def read_predicted(
    predicted: Any, family: Family | None, classes: tuple[Any, ...], language: str
) -> Array:
    """Return the predicted mean of each row, and check that it is possible in the family."""
    is_binomial = family is not None and family.name == "binomial"
    if is_binomial and np.shape(predicted)[1:] == (2,):
        values = _probability_of_event(predicted, classes, language)
    elif is_binomial and np.ndim(predicted) == 2 and np.shape(predicted)[1] > 2:
        raise ValueError(
            f"`predicted` has {np.shape(predicted)[1]} columns. Test one class against the rest, "
            "with its column alone."
        )
    else:
        values = read_vector(predicted, "predicted")
    if family is None:
        return values
    outside = (values < 0) | ((values > 1) & is_binomial)
    if not outside.any():
        return values
    if is_binomial:
        logistic = "plogis" if language == "R" else "scipy.special.expit"
        remedy = f"Convert log odds with {logistic}, and divide percentages by 100."
    else:
        remedy = 'Convert logarithms with exp, or use `family="gaussian"`.'
    raise ValueError(
        f"`predicted` must be {'probabilities, from 0 to 1' if is_binomial else '0 or more'}, and "
        f"{outside.sum():,} rows are not, such as {values[outside][0]:g}. {remedy}"
    )


def _probability_of_event(predicted: Any, classes: tuple[Any, ...], language: str) -> Array:
    """Take the column that is named after the event, or else the one that a library gives it."""
    values = read_numbers(predicted, "predicted")
    if (np.abs(values.sum(axis=1) - 1) > 0.011).any():  # They may have been rounded.
        raise ValueError(
            "The two columns of `predicted` do not add up to one. Give the probability of the "
            "event alone."
        )
    labels = [str(label) for label in classes or (0, 1)]
    names = [str(name).removeprefix(".pred_") for name in getattr(predicted, "columns", ())]
    if labels[1] in names and labels[0] in names:
        return values[:, names.index(labels[1])]
    # scikit-learn sorts the classes, whatever the order of the categories.
    is_reversed = language == "Python" and bool(classes) and classes[0] > classes[1]
    return values[:, 0 if is_reversed else 1]


def check_not_certain(predicted: Array, family: Family | None) -> None:
    """Refuse predictions that all lie at an end of the family's range."""
    if family and family.is_on_boundary(predicted).all():
        raise ValueError(
            "Every value of `predicted` is 0 or 1, so these are classes. Give probabilities, as "
            "from `predict_proba`. If they are probabilities, the model has seen these rows."
            if family.name == "binomial"
            else "Every value of `predicted` is 0. Give the expected counts."
        )
