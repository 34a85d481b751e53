"""Reading the instruments in a formula, and writing a suggested change into such a formula.

Libraries write them in three ways::

    y ~ x + [d ~ z] | firm    ours, and linearmodels'
    y ~ x | firm | d ~ z      fixest's, which we read too
    y ~ x + d | x + z         that of ivreg, iv_robust, plm and dynlm
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from pywrtest._checks import warn
from pywrtest.inputs.formula._syntax import has_dot, split_outside_brackets
from pywrtest.inputs.formula._writing import rewrite_formula, write_terms
from pywrtest.models.interface._changes import Change, Place, VariableInfo


class Stages(NamedTuple):
    """A formula without its instruments, and the terms on each side of its inner tilde."""

    plain: str
    endogenous: str = ""
    excluded: str = ""
    has_brackets: bool = False

    @property
    def formula(self) -> str:
        inner = f"{self.endogenous} ~ {self.excluded}"
        if not self.has_brackets:
            return f"{self.plain} | {inner}"
        mean, *effects = split_outside_brackets(self.plain, "|")
        return " | ".join([f"{mean} + [{inner}]", *effects])


def split_instruments(formula: str) -> Stages:
    """Take ``[d ~ z]``, or a last part ``| d ~ z``, out of a formula."""
    mean, *rest = split_outside_brackets(formula, "|")
    left, *right = split_outside_brackets(mean, "~")
    terms = split_outside_brackets(right[0], "+") if len(right) == 1 else []
    blocks = [term for term in terms if term.startswith("[")]
    last = [rest.pop()] if rest and len(split_outside_brackets(rest[-1], "~")) > 1 else []
    if not terms or not blocks + last:
        return Stages(formula)
    inner, others = last[0] if last else "", [term for term in terms if term not in blocks]
    if blocks:
        block, *removed = split_outside_brackets(blocks[0], "-")
        inner = block[1:-1] if block.endswith("]") else ""
        others = [" - ".join([" + ".join(others) or "1", *removed])]
    sides = split_outside_brackets(inner, "~")
    if len(blocks + last) > 1 or len(sides) != 2 or not all(sides) or has_dot(inner):
        raise ValueError(
            "Write the endogenous terms and their instruments once, and name each of them, as in "
            f'"y ~ x + [d1 + d2 ~ z1 + z2]"; got {formula!r}.'
        )
    plain = " | ".join([f"{left} ~ {' + '.join(others)}", *rest])
    return Stages(plain, sides[0], sides[1], bool(blocks))


def warn_of_two_parts(terms: str, effects: str) -> None:
    """Warn of ``y ~ x + d | x + z``, where ivreg would find instruments and we fixed effects."""
    before, after = (set(split_outside_brackets(side, "+")) for side in (terms, effects))
    if before & after and before - after and after - before:
        warn(
            "The terms after the bar are taken as fixed effects, which absorb "
            f"{', '.join(sorted(before & after))}. If you mean them as instruments, write the "
            'formula as in "y ~ x + [d ~ z]".'
        )


def name_of_fit(code: str) -> str:
    """Return the name for the first-stage fit of an expression: log_price_hat for log(price)."""
    words = re.findall(r"[A-Za-z0-9]+", re.sub(r"\b(np\.|(I|C|Q|factor)\()", "", code))
    name = "_".join([*words, "hat"])
    return name if words and name[0].isalpha() else f"x_{name}"


class InstrumentedTerms(NamedTuple):
    """A change in two parts: its `exogenous` terms, and the code of the others and of their
    instruments."""

    exogenous: Change
    endogenous: list[str]
    instruments: list[str]

    @classmethod
    def of(
        cls, change: Change, variable_info: Mapping[str, VariableInfo], language: str
    ) -> "InstrumentedTerms":
        def part(is_endogenous: bool) -> Change:
            own = [k for k, x in enumerate(change.regressors) if (x is not None) == is_endogenous]
            terms = tuple(change.terms[k] for k in own)
            columns = tuple(change.columns[k] for k in own)
            return replace(change, terms=terms, columns=columns, regressors=())

        fits = {name: _as_instrument(info) for name, info in variable_info.items()}
        return cls(
            part(False),
            write_terms(part(True), variable_info, language),
            write_terms(part(True), fits, language),
        )


def _as_instrument(info: VariableInfo) -> VariableInfo:
    """Write an endogenous variable as its first-stage fit, with the same origin and unit."""
    if info.role is None or info.role.observed is None:
        return info

    def place() -> Place:
        return Place(origin=info.place().origin, unit=info.place().unit)

    return VariableInfo(info.role.name_of_fit, info.role.name_of_fit, place=place)


def rewrite_with_instruments(
    formula: str,
    change: Change,
    variable_info: Mapping[str, VariableInfo],
    language: str,
    library: str,
) -> str:
    """Do what `rewrite_formula` does. Each new endogenous term brings its instrument."""
    exogenous, endogenous, instruments = InstrumentedTerms.of(change, variable_info, language)
    rewrite = partial(
        rewrite_formula,
        change=exogenous,
        variable_info=variable_info,
        language=language,
        library=library,
    )
    stages = split_instruments(formula)
    if stages.endogenous:
        return Stages(
            rewrite(stages.plain),
            " + ".join([stages.endogenous, *endogenous]),
            " + ".join([stages.excluded, *instruments]),
            stages.has_brackets,
        ).formula
    mean, second = split_outside_brackets(formula, "|")
    if has_dot(second):  # It stands for all the regressors, and so for the new ones too.
        second = " - ".join([second, *endogenous])
    else:
        second = split_outside_brackets(rewrite(f"y ~ {second}"), "~")[1]
    return f"{' + '.join([rewrite(mean), *endogenous])} | {' + '.join([second, *instruments])}"
