"""Covariates that hold the response. The errors depend on those, so a true model would fail."""

import re

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._types import Array, Mask
from pywrtest.inputs._model import Model
from pywrtest.models._columns import Columns


def response_variables(model: Model) -> set[str]:
    """The names that the response is made from, but for those that the model uses as covariates."""
    response = model._source.response_name or ""
    own = model._fit.covariates
    used = {
        word
        for name in own.names + own.factors
        if not _LAGGED.search(name)
        for word in words_in(name)
    }
    return words_in(response) - used


def words_in(code: str) -> set[str]:
    """Every name in it that is not called; the whole may be a name too."""
    quoted = [a or b for a, b in re.findall(r"""`([^`]*)`|Q\(['"](.*?)['"]\)""", code)]
    names = re.findall(
        r"(?<![\w.])[^\W\d][\w.]*(?![\w.(])", re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", code)
    )
    return {code, *quoted, *names, *(name.split(".")[0] for name in names)}


_LAGGED = re.compile(r"\b(lag|shift)\(")


def mirrors(columns: Columns, response: Array) -> Mask:
    """The columns that rank the rows just as the response does, or just the other way."""
    order = np.argsort(response, kind="stable")
    found = np.ones(len(columns.names), dtype=bool)
    for rows in (order[:: max(len(order) // 50, 1)], order):
        rising = np.sign(np.diff(response[rows]))[:, None]
        steps = np.sign(np.diff(columns.values[np.ix_(rows, np.flatnonzero(found))], axis=0))
        found[found] = (steps == rising).all(axis=0) | (steps == -rising).all(axis=0)
    return found


def leaking(columns: Columns, model: Model) -> Mask:
    """With little noise a true covariate mirrors the response too, and then so does the fit."""
    names, response = response_variables(model), model.response
    named = np.array(
        [
            (factor or name) in names
            for name, factor in zip(columns.names, columns.factors, strict=True)
        ],
        dtype=bool,
    )
    equal = (columns.values[:50] == response[:50, None]).all(axis=0)
    alike = mirrors(columns, response)
    if alike.any() and mirrors(Columns(model.fitted[:, None], ("",), ("",)), response)[0]:
        return named | (alike & equal)
    return named | alike


def refuse_leak(argument: str, name: str) -> None:
    raise ValueError(
        f"`{argument}` holds the response (as {name!r}), on which the errors always depend. "
        "Leave it out."
    )


def check_not_spanned(columns: Columns, response: Array, residuals: Array) -> None:
    """The response may be spread over several columns, as a difference is."""
    rows = slice(None, None, max(len(response) // (4 * len(columns.names) + 200), 1))
    basis = factorize(columns.with_intercept().values[rows]).q
    rest = squared_norms(project_out(response[rows], basis))
    if 2 * basis.shape[1] < len(basis) and rest < 1e-16 * squared_norms(residuals[rows]):
        raise ValueError(
            "The response is an exact combination of the covariates, so the errors depend on "
            "them. Name in `covariates` only those that it was not computed from."
        )
