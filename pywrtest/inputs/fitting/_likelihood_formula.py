"""Fitting a formula whose response has a `Likelihood` of its own, such as ``Surv(time, event)``."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs.fitting._formula import (
    check_finite_terms,
    other_columns,
    split_formula,
    usable_rows,
    weights_in_frame,
)
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._quantiles import quantile_response
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._categories import category_response, has_categories
from pywrtest.inputs.formula._design import FormulaSide
from pywrtest.inputs.formula._labels import labels_of_terms
from pywrtest.inputs.formula._responses import Response
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._surv import is_survival, survival_response
from pywrtest.inputs.formula._syntax import (
    expand_dot,
    split_outside_brackets,
    warn_of_ignored_powers,
)
from pywrtest.inputs.tables._columns import check_shape
from pywrtest.inputs.tables._frames import as_frame
from pywrtest.inputs.tables._labels import Labels, complete_rows
from pywrtest.models.dependence._structure import Dependence


class Kind(NamedTuple):
    """A kind of model: whether a left side and a `family` ask for it, and how to read them."""

    is_meant: Callable[[str, Any], bool]
    read: Callable[[str, FormulaScope, Any, Any], Response]


KINDS = (Kind(has_categories, category_response), Kind(is_survival, survival_response))
_UNSUPPORTED = re.compile(r"(?<![\w.])(tt|frailty(?:\.\w+)?|pspline|ridge)\(")


def kind_of(formula: str, family: Any, quantile: Any = None) -> Kind | None:
    """Return the kind of a formula's model, or None if it is linear or generalized linear."""
    left = split_outside_brackets(formula, "~")[0]
    if quantile is not None:
        return Kind(lambda *_: True, partial(quantile_response, quantile))
    return next((kind for kind in KINDS if kind.is_meant(left, family)), None)


class Terms(NamedTuple):
    """The right side of a formula: the code of its ordinary terms, its strata and its clusters.

    `nominal` holds the code within each nominal(). That is among the ordinary terms too.
    """

    ordinary: str
    strata: list[Labels]
    clusters: list[Labels]
    nominal: tuple[str, ...] = ()


def split_terms(text: str, frame: pd.DataFrame) -> Terms:
    """Take ``strata(a, b)`` and ``cluster(id)`` out of the terms."""
    if unsupported := _UNSUPPORTED.search(text):
        raise ValueError(
            f"A formula with {unsupported[1]}() cannot be fitted here. Use cluster() for a "
            "frailty, a plain spline for a penalised one, and start-stop rows for tt(). A fit "
            "from R's coxph() may have pspline(), ridge() or frailty()."
        )
    ordinary: list[str] = []
    nominal: list[str] = []
    special: dict[str, list[Labels]] = {"strata": [], "cluster": []}
    for term in split_outside_brackets(text, "+"):
        call = re.fullmatch(r"(?s)(strata|cluster|nominal)\((.*)\)", term)
        call = call if len(split_outside_brackets(term, ":*-/")) == 1 else None
        if call and call[1] == "nominal":
            nominal.append(" + ".join(split_outside_brackets(call[2], ",")))
            ordinary.append(nominal[-1])
        elif re.search(r"(?<![\w.])nominal\(", term):
            raise ValueError("nominal() must be a term of its own, such as nominal(x + x:z).")
        elif call:
            for code in split_outside_brackets(call[2], ","):
                special[call[1]] += labels_of_terms(code, frame, f"{call[1]}()")
        elif found := re.search(r"(?<![\w.])(strata|cluster)\(", term):
            raise ValueError(
                f"{found[1]}() must be a term of its own. For a slope that differs between "
                "strata, add x:C(g) beside strata(g)."
            )
        else:
            ordinary.append(term)
    return Terms(" + ".join(ordinary) or "1", special["strata"], special["cluster"], tuple(nominal))


def likelihood_formula_model(
    kind: Kind, formula: str, data: Any, family: Any, link: Any, weights: Weights
) -> Model:
    """Fit the formula, leaving out the rows with a missing value."""
    if data is None:
        raise ValueError("A formula needs `data`, the data frame that holds its variables.")
    frame = as_frame(data)
    scope = FormulaScope(frame)
    left, terms_text, effects = split_formula(formula)
    if effects:
        raise ValueError(
            f"This model cannot absorb fixed effects after a bar. Write strata({effects}) in a Cox "
            "model, or add them as factors."
        )
    response, terms = kind.read(left, scope, family, link), split_terms(terms_text, frame)
    warn_of_ignored_powers(terms.ordinary)
    groupings, values = terms.strata + terms.clusters, weights.values
    excluded = response.names | {labels.name for labels in groupings}
    if isinstance(values, str):
        values = values if values in frame else values.strip().removeprefix("~").strip()
        excluded.add(values)
    right = FormulaSide.parse(expand_dot(terms.ordinary, other_columns(frame, excluded)), scope)
    rows = usable_rows(response.required + right.variables_and_offsets, len(frame))
    rows = rows[complete_rows(groupings, len(frame))[rows]]
    if values is not None:
        values = weights_in_frame(values, frame)
        rows = rows[~np.isnan(values[rows])]
        weights = weights._replace(values=values[rows])
    check_shape(len(rows), 0)
    likelihood = response.likelihood(rows, tuple(one.take(rows).groups() for one in terms.strata))
    design = right.columns(rows, booleans_as_factors=True)
    check_finite_terms(design, "data")
    if terms.nominal:
        nominal = FormulaSide.parse(" + ".join(terms.nominal), scope)
        columns = nominal.columns(rows, booleans_as_factors=True).varying()
        likelihood = likelihood.with_nominal(columns, terms.nominal)
    source = Source(len(frame), rows, frame, frame.index, response_name=left, formula=formula)
    model = fit_likelihood(
        likelihood,
        design,
        source=source,
        description=formula,
        weights=weights,
        offset=right.offset(rows),
    )
    clusters = tuple(labels.take(rows).groups() for labels in terms.clusters)
    return with_metadata(model, Dependence(clusters), len(rows))
