"""What is tested of a sparse model: an unpenalised fit on selected columns, and all the others."""

import numpy as np

from pywrtest._checks import NothingToTest, warn
from pywrtest.inputs.checks._independence import check_independence
from pywrtest.inputs.checks._request import Request, check_honoured
from pywrtest.inputs.checks._testable import check_testable, weak_points
from pywrtest.inputs.fitting._lasso import LassoModel
from pywrtest.inputs.formula._writing import quoted_name
from pywrtest.models._changes import VariableInfo
from pywrtest.models._problem import Problem, Sparse
from pywrtest.models.dependence._structure import Dependence, Structure
from pywrtest.models.lasso._selection import Selection
from pywrtest.models.least_squares._null import NullModel
from pywrtest.models.least_squares._target import Target

_DENSE = (
    "The signal does not look sparse: many columns matter, or much of it is left among those not "
    "selected. The test supposes that few do, so the p-value may be wrong. Use more rows, or fewer "
    "columns chosen without the response."
)


class _Names(dict[str, VariableInfo]):
    """Any of the columns may be named in a finding, and is quoted only then."""

    def __init__(self, language: str) -> None:
        self.language = language

    def __missing__(self, name: str) -> VariableInfo:
        code = quoted_name(name, self.language)
        return VariableInfo(code, code)


def check_sparse_request(model: LassoModel, request: Request) -> None:
    instead = (
        "Fit the columns that matter by `linear_model` or its like, on other rows than chose them."
    )
    if request.test != "spec_test":
        raise ValueError(f"`{request.test}` cannot take a sparse model. Use `spec_test`.")
    given = {
        '`target="variance"`': request.target == "variance",
        "`variance`": request.variance is not None or request.variance_start is not None,
        "`covariates`": request.covariates is not None,
        "`cluster`": request.cluster is not None and request.cluster is not False,
        "`time`": request.time is not None and request.time is not False,
    }
    for option in (option for option, is_given in given.items() if is_given):
        raise ValueError(f"The test of a sparse model cannot honour {option}. {instead}")
    check_honoured(model._fit, Dependence(), request)
    check_testable(model._fit)


def sparse_problem(model: LassoModel, null: NullModel, request: Request) -> Problem:
    wide, selection = model._wide, model._selection
    columns = wide.select(selection.columns)
    if len(columns.names) < 2 and len(np.unique(columns.values)) < 3:
        raise NothingToTest(
            "There is nothing to test: fewer than two columns were selected, so none interact, and "
            "no column takes values enough to bend."
        )
    notes = weak_points(null) + (_DENSE,) * selection.dense + _separation(selection)
    if request.cluster is None and request.time is None:
        notes += check_independence(model, null, model._fit.covariates, redirect=False)
    for note in notes:
        warn(note)
    count = len(selection.columns)
    words = f"{count} column{'s' * (count != 1)} selected afresh, the others searched for curvature"
    words += f"; controls against omitted effects: {len(selection.controls)}" * bool(
        len(selection.controls)
    )
    return Problem(
        null,
        Target.of("mean", null),
        columns,
        False,
        model._description,
        0,
        model.params,
        Structure(words=(words,)),
        notes,
        _Names(model._source.language),
        True,
        Sparse(wide, selection.columns, model.names, selection.omitted),
    )


def _separation(selection: Selection) -> tuple[str, ...]:
    """An unpenalised fit cannot hold a column that predicts some rows without error."""
    if selection.separating is None:
        return ()
    name, share = selection.separating
    cause = f"Separation: with {name} the response is predicted without error"
    if share > 0.25:
        raise ValueError(
            f"{cause}, so its form cannot be tested. Use more rows, or drop that column."
        )
    return (f"{cause} in some rows, so the test is made without that column.",)
