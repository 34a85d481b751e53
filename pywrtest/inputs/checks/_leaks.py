"""Detecting covariates that contain the response.

The errors always depend on such a covariate, so the test would reject a true model.
"""

import re

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._types import Array, Mask
from pywrtest.inputs._model import Model
from pywrtest.models._columns import Columns

# Functions of Python and R whose value in a row comes from their arguments in that row.
_ROW_BY_ROW = re.compile(
    r"(np\.)?(log\w*|exp\w*|sqrt|abs|square|power|maximum|minimum|where|(arc|a)?(sin|cos|tan)h?)"
    r"|[ICQ]|pm(ax|in)|ifelse|(as\.)?(factor|numeric)|poly|[bn]s|c[rcs]|scale|center|standardize"
)
# A comparison of about this many rows is enough to rule out most columns cheaply.
_SAMPLE_ROWS = 50


def response_variables(model: Model) -> set[str]:
    """Return the variables in the response, except those that the model uses as covariates.

    A term shows a variable to be a covariate only if it is computed row by row. The likes of
    y.shift() and np.arange(len(y)) mention y, but do not hold its value in their own row.
    """
    source, covariates = model._source, model._fit.covariates
    columns = set() if source.data is None else set(map(str, source.data.columns))
    is_code = source.formula is not None and source.language == "Python"

    def variables_in(code: str) -> set[str]:
        if code in columns:
            return {code}
        names = names_in_code(code, heads=False)
        if is_code:  # The variable of y.diff() is y, and that of d.y or d["y"] may be too.
            for name in re.findall(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", code):
                names |= set() if name in columns else set(name.split(".")) & columns
            names |= set(re.findall(r"""\[['"](.*?)['"]\]""", code)) & columns
        return names

    in_covariates: set[str] = set()
    for label in dict.fromkeys(covariates.names + covariates.factors):
        if label in columns or is_row_by_row(label):
            in_covariates |= variables_in(label)
    return variables_in(source.response_name or "") - in_covariates


def is_row_by_row(code: str) -> bool:
    """Say whether a term has only known functions, and takes no slice or index of a vector."""
    called = re.findall(r"([\w.]+)\(", re.sub(r"`[^`]*`", "", code))
    is_sliced = re.search(r"\[[^]]*:[^]]*\]|\[-|\.(index|size|shape)\b", code)
    return not is_sliced and all(map(_ROW_BY_ROW.fullmatch, called))


def names_in_code(code: str, *, heads: bool = True) -> set[str]:
    """Return every name in `code` that is not a function or the name of an argument.

    The result includes `code` itself, because a column can have any name. With `heads`, it includes
    the part of a name before its first dot.
    """
    matches = re.findall(r"""`([^`]*)`|Q\(['"](.*?)['"]\)""", code)
    quoted = [in_backticks or in_q for in_backticks, in_q in matches]
    unquoted_code = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", code)
    names = re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.(]|\s*=(?!=))", unquoted_code)
    return {code, *quoted, *names, *(name.split(".")[0] for name in names if heads)}


def is_monotone_in(columns: Columns, values: Array) -> Mask:
    """Return whether each column ranks the rows exactly as `values` does, or exactly in reverse."""
    order = np.argsort(values, kind="stable")
    sample = order[:: max(len(order) // _SAMPLE_ROWS, 1)]
    monotone = np.ones(len(columns.names), dtype=bool)
    for rows in (sample, order):
        rising = np.sign(np.diff(values[rows]))[:, None]
        steps = np.sign(np.diff(columns.values[np.ix_(rows, np.flatnonzero(monotone))], axis=0))
        monotone[monotone] = (steps == rising).all(axis=0) | (steps == -rising).all(axis=0)
    return monotone


def leaks_response(columns: Columns, model: Model) -> Mask:
    """Return whether each column is the response, judging by its name or by its ranks."""
    response = model.response
    forbidden = response_variables(model)
    labels = [factor or name for name, factor in zip(columns.names, columns.factors, strict=True)]
    by_name = np.array([label in forbidden for label in labels], dtype=bool)
    by_ranks = is_monotone_in(columns, response)
    # With little noise a true covariate is monotone in the response too, but then so are the fitted
    # values. In that case a column counts as the response only if it is equal to it.
    if by_ranks.any() and is_monotone_in(Columns(model.fitted[:, None], ("",), ("",)), response)[0]:
        by_ranks &= (columns.values[:_SAMPLE_ROWS] == response[:_SAMPLE_ROWS, None]).all(axis=0)
    return by_name | by_ranks


def leak_error(argument: str, name: str) -> ValueError:
    """Return the error for an option that contains the response."""
    return ValueError(
        f"`{argument}` holds the response (as {name!r}), on which the errors always depend. "
        "Leave it out."
    )


def check_not_spanned(columns: Columns, response: Array, residuals: Array) -> None:
    """Check that the response is not a linear combination of `columns`, such as a difference."""
    # An exact relation shows in any sample that has several times as many rows as columns.
    sample_size = 4 * len(columns.names) + 200
    rows = slice(None, None, max(len(response) // sample_size, 1))
    basis = factorize(columns.with_intercept().values[rows]).q
    unexplained = squared_norms(project_out(response[rows], basis))
    has_enough_rows = 2 * basis.shape[1] < len(basis)
    if has_enough_rows and unexplained < 1e-16 * squared_norms(residuals[rows]):
        raise ValueError(
            "The response is an exact combination of the covariates, so the errors depend on "
            "them. Name in `covariates` only those that it was not computed from."
        )
