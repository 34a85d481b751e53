"""Reading the family and the response of a generalized linear model, and checking them."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import choice
from pywrtest._types import Array
from pywrtest.inputs.tables._columns import as_columns, as_vector
from pywrtest.inputs.tables._frames import as_pandas, is_factor
from pywrtest.models._columns import Columns
from pywrtest.models.families._family import FAMILIES, Family
from pywrtest.models.families._links import LINKS

MIN_EVENTS = 5
_SPELLINGS = {
    "1/mu^2": "inverse_squared",
    "inverse.gaussian": "inverse_gaussian",
    "normal": "gaussian",
}
_QUASI = {"quasipoisson": "poisson", "quasibinomial": "binomial"}
_PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")


def read_family(family: Any, link: Any) -> Family | None:
    """Return the family that the options `family` and `link` name, or None if neither is given."""
    if family is None and link is None:
        return None
    if family is None:
        raise ValueError('`link` needs a `family`; for normal errors, that is "gaussian".')
    name = choice("family", _standard_spelling(family), [*FAMILIES, *_QUASI])
    if link is not None:
        link = read_link(link)
    found = Family.named(_QUASI.get(name, name), link, quasi=name in _QUASI)
    if found.name != "binomial" and link in _PROBABILITY_LINKS:
        raise ValueError(f'The {link} link is for a mean between 0 and 1; use `family="binomial"`.')
    return found


def read_link(link: Any) -> str:
    """Return our name for a link."""
    return choice("link", _standard_spelling(link), list(LINKS))


def _standard_spelling(name: Any) -> Any:
    """Return our spelling of the name of a family or a link."""
    return _SPELLINGS.get(name.lower(), name.lower()) if isinstance(name, str) else name


def binomial_response(y: Any, argument: str) -> tuple[Array, Array | None]:
    """Return the proportions of successes, and the numbers of trials.

    The numbers of trials are None unless `y` has two columns, of successes and of failures. If `y`
    is a factor, its second level is the success.
    """
    if np.ndim(y) == 1 and not isinstance(y, Columns):
        column = pd.Series(as_pandas(y))
        if is_factor(column):
            y = as_columns(column, argument)
            if len(y.names) != 1:
                raise ValueError(
                    f"A binomial response must have two levels, and this has {len(y.names) + 1}. "
                    'For more, give a formula with `family="ordinal"` or "multinomial".'
                )
    values = as_columns(y, argument).values
    if values.shape[1] != 2:
        return as_vector(y, argument), None
    if (values < 0).any():
        raise ValueError("Successes and failures cannot be negative. Correct those rows.")
    trials = values.sum(axis=1)
    return values[:, 0] / np.where(trials > 0, trials, 1), trials


def check_range(response: Array, family: Family) -> None:
    """Check that the response takes only values that are possible in its family."""
    remedy = "Correct those rows, or use another family."
    if family.name == "binomial":
        outside = (response < 0) | (response > 1)
        allowed = "from 0 to 1"
        remedy = "Give proportions with the trials as weights, or successes and failures."
    elif family.power >= 2:
        outside = response <= 0
        allowed = "above 0"
    elif family.power > 0:
        outside = response < 0
        allowed = "0 or more"
    else:
        return
    if outside.any():
        raise ValueError(
            f"The response is outside the range of its family ({family.description}) in "
            f"{outside.sum():,} rows, such as {response[outside][0]:g}; "
            f"it must be {allowed}. {remedy}"
        )


def count_events(response: Array, family: Family) -> int:
    """Return the number of rows with a success, or the number with a failure if that is smaller."""
    ends = family.is_on_boundary(response)
    return int(len(response) - max(np.sum(ends & (response == end)) for end in (0, 1)))


def describe_events(events: int, family: Family) -> str:
    """Say what `count_events` has counted."""
    what = "hold the rarer outcome" if family.name == "binomial" else "have a response above zero"
    return f"{events} rows {what}"


def check_events(response: Array, family: Family) -> None:
    """Check that a binomial or count response has enough events to fit a model to."""
    events = count_events(response, family)
    if events < MIN_EVENTS and family.is_on_boundary(response).any():
        raise ValueError(
            f"Too few events: {describe_events(events, family)}, and a model needs at least "
            f"{MIN_EVENTS}. Use more rows, or a more common outcome."
        )
