"""Families and responses as people write them, and the responses that a family cannot have."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._checks import choice
from pywrtest._types import Array
from pywrtest.inputs.tables._columns import as_columns, as_vector
from pywrtest.inputs.tables._frames import in_pandas, is_factor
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


def read_family(family: Any, link: Any) -> Family | None:
    """None where neither is given."""
    if family is None and link is None:
        return None
    if family is None:
        raise ValueError('`link` needs a `family`; for normal errors, that is "gaussian".')
    name = choice("family", _spelt(family), [*FAMILIES, *_QUASI])
    link = None if link is None else choice("link", _spelt(link), list(LINKS))
    found = Family.named(_QUASI.get(name, name), link, quasi=name in _QUASI)
    if found.name != "binomial" and link in ("logit", "probit", "cloglog", "loglog", "cauchit"):
        raise ValueError(f'The {link} link is for a mean between 0 and 1; use `family="binomial"`.')
    return found


def _spelt(name: Any) -> Any:
    return _SPELLINGS.get(name.lower(), name.lower()) if isinstance(name, str) else name


def binomial_response(y: Any, argument: str) -> tuple[Array, Array | None]:
    """Proportions and, from successes and failures, the numbers of trials.

    Of a factor's two levels the second is the success.
    """
    if (
        np.ndim(y) == 1
        and not isinstance(y, Columns)
        and is_factor(column := pd.Series(in_pandas(y)))
    ):
        y = as_columns(column, argument)
        if len(y.names) != 1:
            raise ValueError(
                f"A binomial response must have two levels, and this has {len(y.names) + 1}. "
                "Multinomial and ordinal models cannot be tested; compare one level with the rest."
            )
    values = as_columns(y, argument).values
    if values.shape[1] != 2:
        return as_vector(y, argument), None
    if (values < 0).any():
        raise ValueError("Successes and failures cannot be negative. Change those rows.")
    trials = values.sum(axis=1)
    return values[:, 0] / np.where(trials > 0, trials, 1), trials


def check_range(response: Array, family: Family) -> None:
    if family.name == "binomial":
        outside, wanted = (response < 0) | (response > 1), "from 0 to 1"
        remedy = "Give proportions with the trials as weights, or successes and failures."
    elif family.power >= 2:
        outside, wanted, remedy = (
            response <= 0,
            "above 0",
            "Change those rows, or use another family.",
        )
    else:
        outside, wanted = (response < 0) & (family.power > 0), "0 or more"
        remedy = "Change those rows, or use another family."
    if outside.any():
        raise ValueError(
            f"The response is outside the range of its family ({family.description}) in "
            f"{outside.sum():,} rows, such as {response[outside][0]:g}; "
            f"it must be {wanted}. {remedy}"
        )


def count_events(response: Array, family: Family) -> int:
    """The rows that hold a success, or those that hold a failure if they are fewer."""
    ends = family.at_an_end(response)
    return int(len(response) - max(np.sum(ends & (response == end)) for end in (0, 1)))


def check_events(response: Array, family: Family) -> None:
    if (events := count_events(response, family)) < MIN_EVENTS and family.at_an_end(response).any():
        raise ValueError(
            f"Too few events: {events:g} rows hold the rarer outcome, and a model needs at least "
            f"{MIN_EVENTS}. Use more rows, or a more common outcome."
        )
