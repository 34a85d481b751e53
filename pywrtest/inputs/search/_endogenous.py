"""Searching an endogenous variable through its first-stage fit.

The errors depend on the variable itself, even if the model is right. But a square of it that the
model lacks shows in the square of its fit, and a product with a covariate shows likewise.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of
from pywrtest.inputs.checks._leaks import is_monotone_in, is_row_by_row, names_in_code
from pywrtest.inputs.formula._instruments import name_of_fit
from pywrtest.inputs.formula._places import components_of, design_of
from pywrtest.models._columns import Columns
from pywrtest.models._first_stage import FirstStage
from pywrtest.models.interface._changes import Role, VariableInfo

# A fit that the excluded instruments hardly move is only an index of the covariates, and a curve in
# it echoes any curve in those. So the doubt rises by one as their share of it falls tenfold.
_LEAST_SHARE = 1e-3


def with_first_stage_fits(
    columns: Columns, variable_info: dict[str, VariableInfo], model: Model, stage: FirstStage
) -> tuple[Columns, dict[str, VariableInfo]]:
    """Put its fit in the place of each endogenous variable, and mark the excluded instruments."""
    roles = _Roles(model, stage, columns, variable_info)
    parts: dict[str, Columns] = {}
    found: dict[str, VariableInfo] = {}
    for name in columns.variables:
        own, info = columns.of_variable(name), variable_info.get(name, VariableInfo(name, name))
        if name in roles.endogenous:
            for label, fit, described in roles.fits(name, own, info):
                parts[label], found[label] = Columns(fit[:, None], (label,), ("",)), described
            continue
        if roles.is_excluded(name, own):
            remark = f"{name} is an excluded instrument, so no term in it is suggested."
            info = info._replace(role=Role(frozenset(), remark))
        parts[name], found[name] = own, info
    # An instrument that is the fit from an earlier suggestion is searched as that fit, and once.
    for role in [info.role for info in found.values() if info.role]:
        parts.pop(role.name_of_fit, None)
    joined = reduce(Columns.beside, parts.values(), columns.select(np.arange(0)))
    searched = Columns(joined.values, joined.names, joined.factors).varying()
    return searched, {name: found[name] for name in searched.variables}


class _Roles:
    """It tells the `endogenous` variables among some `columns` from the others.

    A variable is endogenous if it is part of an endogenous term, unless the instruments span it, as
    they do the x of d:x. So is one that shares another term with it, as a does in I(a / d).
    """

    def __init__(
        self, model: Model, stage: FirstStage, columns: Columns, info: dict[str, VariableInfo]
    ) -> None:
        self.stage, self.language = stage, model._source.language
        self.frame, self.rows = frame_of(model)
        design = design_of(model)
        is_endogenous = stage.instruments.is_endogenous(design)
        regressors = design.select(np.flatnonzero(is_endogenous))
        self.in_exogenous = self._names(design.select(np.flatnonzero(~is_endogenous)))
        self.in_excluded = self._names(stage.instruments.excluded)
        suspects = self._names(regressors)
        spanned = {v for v in columns.variables if stage.spans(columns.of_variable(v).values.T)}
        suspects -= spanned
        for label in stage.columns.terms:
            if is_row_by_row(label) and suspects & (names := self._names_in(label)):
                suspects |= names - spanned
        # A column of `covariates` may hold an endogenous one under another name.
        is_copy = np.zeros(len(columns.names), dtype=bool)
        for values in regressors.varying().values.T:
            is_copy |= is_monotone_in(columns, values)
        copies = columns.select(np.flatnonzero(is_copy)).variables

        def is_suspect(name: str) -> bool:
            names = self._names_in(name) if is_row_by_row(name) else {name}
            names |= {info[name].made_from} if name in info else set()
            return name in copies or bool(suspects & (names | {*columns.of_variable(name).names}))

        self.endogenous = {v for v in columns.variables if v not in spanned and is_suspect(v)}

    def _names_in(self, label: str) -> set[str]:
        """Return a term, the expressions that it multiplies, and the variables in those."""
        if label in self.frame.columns and "(" not in label:
            return {label}
        return names_in_code(label, heads=False) | set(components_of(label, self.language))

    def _names(self, columns: Columns) -> set[str]:
        labels = {*columns.names, *columns.factors, *columns.terms} - {""}
        return {name for label in labels for name in self._names_in(label)}

    def is_excluded(self, name: str, own: Columns) -> bool:
        names = {name, *own.names} if name.startswith("(") else {name}  # It joins some dummies.
        return bool(names & (self.in_excluded - self.in_exogenous))

    def fits(
        self, name: str, own: Columns, info: VariableInfo
    ) -> Iterator[tuple[str, Array, VariableInfo]]:
        """Yield the name, the values and the description of what is searched for a variable.

        A dummy has no curvature of its own, so a finding names its fit. No term is suggested for a
        factor of more than two levels.
        """
        if own.factors[0] and np.all(own.values.sum(axis=1) == 1):
            own = own.select(np.arange(1, len(own.names)))
        for label, observed in zip(own.names, own.values.T, strict=True):
            is_single = len(own.names) == 1
            is_binary = bool(np.all((observed == observed.min()) | (observed == observed.max())))
            shapes = ("plain",) if is_binary else ("plain", "power")
            code = info.code if is_single else label
            column = name_of_fit(code)
            while column in self.frame.columns and column not in self.in_excluded:
                column += "_"
            fit = self._earlier_fit(column)
            share = self.stage.share_of_excluded(observed)
            role = Role(
                frozenset(shapes if is_single else ()),
                self._remark(column, code, share),
                -float(np.log10(max(share, _LEAST_SHARE))),
                observed,
                column,
                f"first-stage fit of {code}",
            )
            searched = name if is_single else label
            yield (
                f"the first-stage fit of {searched}" if is_binary else searched,
                self.stage.predict(observed[None])[0] if fit is None else fit,
                # Its curves are those of the variable as the model has it.
                info._replace(raw_code=info.code, raw=None, made_from="", role=role),
            )

    def _remark(self, column: str, code: str, share: float) -> str:
        remark = f"{column} is the fitted value of {code} from the first stage"
        if self.stage.effects:
            remark += ", with their average in place of the fixed effects"
        if share < 0.5:
            remark += (
                f". Only {100 * share:.2g}% of its variance comes from the excluded instruments, "
                "so the departure may lie in the covariates instead"
            )
        return f"{remark}."

    def _earlier_fit(self, column: str) -> Array | None:
        """Return the fit if the data have it already, as the source of an instrument."""
        if column not in self.frame.columns or self.frame[column].dtype.kind != "f":
            return None
        values: Array = self.frame[column].to_numpy(dtype=float)
        return values if self.rows is None else values[self.rows]
