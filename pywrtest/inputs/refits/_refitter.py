"""Choosing the library that refits a mended model, and checking what it returns."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest._checks import silenced
from pywrtest.inputs._model import Model
from pywrtest.inputs._options import are_names, check_data_is_used, read_columns_option
from pywrtest.inputs._validation import as_model, comes_from
from pywrtest.inputs.adapters._remembered import remember
from pywrtest.inputs.adapters.r._fits import build_model
from pywrtest.inputs.checks._alignment import frame_of, rows_of
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.checks._request import Request
from pywrtest.inputs.refits._agreement import SPLINE, agreed_model, has_estimated_weights, is_tuned
from pywrtest.inputs.refits._linearmodels import refit_linearmodels
from pywrtest.inputs.refits._mended import CannotRefit, Mended, first_stage_fits, nominal_terms_of
from pywrtest.inputs.refits._own import refit_model, with_options
from pywrtest.inputs.refits._pyfixest import refit_pyfixest
from pywrtest.inputs.refits._r import refit_r
from pywrtest.inputs.refits._sklearn import refit_sklearn
from pywrtest.inputs.refits._statsmodels import refit_statsmodels
from pywrtest.inputs.refits._survival import refit_lifelines, refit_sksurv
from pywrtest.inputs.tables._frames import as_pandas

_REFITS: dict[str, Callable[[Any, Mended], Any]] = {
    "statsmodels": refit_statsmodels,
    "pyfixest": refit_pyfixest,
    "linearmodels": refit_linearmodels,
    "lifelines": refit_lifelines,
    "sklearn": refit_sklearn,
    "rpy2": refit_r,
}


class Outcome(NamedTuple):
    """A library's fit and our reading of it. The note says why there is none, or has a warning."""

    fit: Any
    model: Model | None
    note: str = ""


class Refitter:
    """It refits the models of one search. `original` is what the user gave, and `first` is that."""

    def __init__(self, original: Any, first: Model, request: Request, **given: Any) -> None:
        self.given = given  # the user's `data` and `weights`
        self.original = original
        self.first = first
        self.request = request
        self.is_own = isinstance(original, str | Model) and first._source.refit is None
        self._last: tuple[Any, Outcome] | None = None

    def start(self) -> Model:
        """Return the first model of the search.

        A fit that keeps only its columns may need `data` for its refit, and for nothing else.
        """
        source, request = self.first._source, self.request
        try:
            check_data_is_used(self.first, request.covariates, request.cluster, request.time)
        except ValueError:
            weight_type = source.weights.kind if source.weights.has_weights else None
            alone = as_model(self.original, weight_type=weight_type)
            known = () if alone._source.data is None else alone._source.data.columns
            if self.is_own or not (names_in_code(source.formula or "") - set(known)) & set(
                frame_of(self.first)[0]
            ):
                raise
            return alone
        return self.first

    def settled(self, model: Model) -> Model:
        """Return the library's version of a step, if it chooses knots or variances of its own.

        The search then tests exactly what the user will be given.
        """
        if (penalised := self.first._source.penalised) and penalised.needs_library:
            outcome = self._outcome(model)
            if outcome.model is None:
                raise CannotRefit(outcome.note)
            return outcome.model
        may_differ = (
            self.first._metadata.dependence.random
            or has_estimated_weights(self.first)
            or is_tuned(self.first)
            or SPLINE.search(str(model._source.formula))
        )
        return (self._outcome(model).model or model) if may_differ else model

    def final(self, model: Model, is_changed: bool) -> Outcome:
        """Return the fit that the user is given for the last model of the search."""
        if is_changed or self.first._source.refit:
            outcome = self._outcome(model)
        else:
            outcome = Outcome(model if self.is_own else self.original, model)
        if self.is_own and outcome.model:
            with silenced():
                return outcome._replace(fit=with_options(outcome.fit, self.request))
        return outcome

    def _outcome(self, model: Model) -> Outcome:
        codes = model._source.penalised and model._source.penalised.codes
        key = (model._source.formula, _link_of(model), nominal_terms_of(model), codes)
        if self._last is None or self._last[0] != key:
            try:
                outcome = self._checked(model)
            except CannotRefit as error:
                outcome = Outcome(None, None, str(error))
            except Exception as error:  # Each library has errors of its own.
                outcome = Outcome(None, None, _reason(error))
            self._last = (key, outcome)
        return self._last[1]

    def _checked(self, model: Model) -> Outcome:
        reading = model._source.weights
        weight_type = reading.kind if reading.has_weights else None
        link = "" if _link_of(model) == _link_of(self.first) else _link_of(model)
        with silenced():
            if in_r := self.first._source.refit:
                # R keeps the fit itself, so its description stands in for it.
                arguments = (model._source.formula, link, len(model.params), weight_type)
                nominal = " + ".join(nominal_terms_of(model))
                fit = reply = in_r(*arguments, first_stage_fits(model), nominal)
                if "is_first" in reply:
                    return Outcome(fit, model)
                if "reason" in reply:
                    raise CannotRefit(reply["reason"])
                theirs, notes = build_model(reply["parts"], weight_type), list(reply["warnings"])
            else:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    fit = self._refit(self._mended(model, link))
                notes = [str(item.message) for item in caught if _is_for_user(item.category)]
                if weight_type and not self.is_own:
                    remember(fit, weight_type=weight_type)
                # These libraries' fits are read together with their data.
                given = self.given if comes_from(fit, "sklearn") else {}
                if comes_from(fit, "lifelines"):
                    given = {"data": self._mended(model, link).data}
                theirs = fit if self.is_own else as_model(fit, **given)
            agreed = agreed_model(theirs, model, self.first)
        note = " ".join(" ".join(dict.fromkeys(notes)).split())
        return Outcome(fit, agreed, note and f"the library warned: {note}")

    def _refit(self, mended: Mended) -> Any:
        if self.is_own:
            return refit_model(mended)
        if self.first._source.library == "sksurv":  # It may be at the end of a pipeline.
            return refit_sksurv(self.original, mended)
        for library, refit in _REFITS.items():
            if comes_from(self.original, library):
                return refit(self.original, mended)
        raise CannotRefit(f"a {type(self.original).__name__} cannot be fitted again")

    def _mended(self, model: Model, link: str) -> Mended:
        source = self.first._source
        data = (model._source if self.is_own else source).data
        if data is None:
            data = pd.DataFrame(index=range(source.total))
        wanted = names_in_code(str(model._source.formula)) - set(map(str, data.columns))
        further = self._further_variables(model)
        further = further.loc[:, further.columns.isin(wanted)]
        if len(further.columns):
            further = further.iloc[model._source.spread(np.arange(model.nobs))]
            data = pd.concat([data, further.set_axis(data.index)], axis=1)
        for name in wanted.intersection(model._source.first_stage_fits):
            data = data.assign(**{name: frame_of(model)[0][name].to_numpy()})
        rows = source.originally_used
        return Mended(
            model,
            self.first,
            link,
            data,
            np.arange(source.total) if rows is None else rows,
            self.given,
        )

    def _further_variables(self, model: Model) -> pd.DataFrame:
        """Return the variables whose values were given in `covariates`, in the model's rows."""
        covariates = self.request.covariates
        if covariates is None or isinstance(covariates, str) or are_names(covariates):
            return pd.DataFrame()
        table = as_pandas(covariates)
        if isinstance(table, pd.DataFrame):
            rows = rows_of(covariates, model, "covariates")
            return (table if rows is None else table.iloc[rows]).rename(columns=str)
        columns = read_columns_option(covariates, model, "covariates")
        return pd.DataFrame(columns.values, columns=list(columns.names))


def _reason(error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0].rstrip(".")
    if unknown := re.search(r"name '(\w+)' is not defined", cause):
        return f"the first fit does not keep {unknown[1]}. If it is a variable, give it in `data`"
    return f"the refit failed ({type(error).__name__}: {cause})"


def _link_of(model: Model) -> str:
    outcome = model._fit.outcome
    return outcome.family.link.name if outcome else ""


def _is_for_user(category: type[Warning]) -> bool:
    """Some warnings are meant for programmers, and one only says that a link is unusual."""
    is_deprecation = issubclass(category, DeprecationWarning | FutureWarning)
    return not is_deprecation and category.__name__ != "DomainWarning"
