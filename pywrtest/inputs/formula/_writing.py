"""Writing a suggested change into the model's formula, in Python or in R."""

import math
import re
from collections.abc import Mapping
from keyword import iskeyword

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.models.interface._changes import (
    HOLD_THE_LINE,
    Change,
    Piece,
    Place,
    VariableInfo,
    multiplies_basis,
)

_R_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(_\w+_)?|\.+\d*"
)
_BRACKET_OR_QUOTE = r"""[][(){}'"`\\]"""
# The code for each shape of a `Piece`. {x} is the variable on the model's scale, {raw} is the
# variable in the user's units, and {0} is the first of the piece's numbers.
_TEMPLATES = {
    "Python": {
        "power": "I({x}**{0})",
        "log": "np.log({x_plus_constant})",
        "hinge": "np.maximum({x_minus_constant}, 0)",
        "step": "I({x} > {0})",
        "spline": "cr({x}, df={0}, constraints='center')",
        "basis": "bs({x}, df={0})",
        "factor": "C({raw})",
        "sqrt": "np.sqrt({x})",
        "inverse": "I(1 / {x})",
    },
    "R": {
        "power": "I({x}^{0})",
        "log": "log({x_plus_constant})",
        "hinge": "pmax({x_minus_constant}, 0)",
        "step": "I({x} > {0})",
        "spline": "splines::ns({x}, df = {0})",
        "basis": "splines::bs({x}, df = {0})",
        "factor": "factor({raw})",
        "sqrt": "sqrt({x})",
        "inverse": "I(1 / {x})",
    },
}
# These libraries take strata as an argument of the fit.
STRATA_OUTSIDE_FORMULA = ("statsmodels", "lifelines", "sksurv", "gam", "bam")
# These take nominal effects in a formula of their own.
NOMINAL_OUTSIDE_FORMULA = ("clm", "clm2")


def quote_name(name: str, language: str) -> str:
    """Quote a column's name where necessary, so that a formula never reads it as code."""
    if language == "R":
        if re.fullmatch(r"([A-Za-z]|\.(?!\d))[\w.]*", name) and not _R_RESERVED.fullmatch(name):
            return name
        return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"
    is_reserved = iskeyword(name) or name in ("np", "I", "C", "Q")
    if name.isidentifier() and name.isascii() and not is_reserved:
        return name
    # formulaic pairs brackets and quotes even inside a string, so unpaired ones are escaped.
    without_pairs = re.sub(r"\([\w %$/.-]*\)|\[[\w %$/.-]*\]", "", name)
    if not re.search(_BRACKET_OR_QUOTE, without_pairs):
        return f"Q({name!r})"
    escaped = "".join(
        f"\\x{ord(char):02x}" if re.match(_BRACKET_OR_QUOTE, char) else repr(char)[1:-1]
        for char in name
    )
    return f"Q('{escaped}')"


def write_terms(
    change: Change, variable_info: Mapping[str, VariableInfo], language: str
) -> list[str]:
    """Return the code of each term that `change` adds."""
    return [_write_term(term, variable_info, language) for term in change.terms]


def _write_term(
    term: tuple[Piece, ...], variable_info: Mapping[str, VariableInfo], language: str
) -> str:
    infos = [variable_info[piece.variable] for piece in term]
    places = [info.place() for info in infos]
    return ":".join(
        str(place.line) if is_basis else write_piece(piece, info, language, place)
        for piece, info, place, is_basis in zip(
            term, infos, places, multiplies_basis(term, places), strict=True
        )
    )


def write_piece(piece: Piece, info: VariableInfo, language: str, place: Place) -> str:
    """Return the code of one function of one variable."""
    x = info.code if piece.shape == "plain" else place.nested or info.code
    # Integers that could overflow are converted to floats first.
    as_float = f"1.0 * {x}" if info.narrow else x
    if piece.shape == "power":
        x = _write_base(x, as_float, place)
    elif piece.shape in ("log", "hinge"):
        x = as_float
    elif piece.shape == "spline" and place.knots_among is not None:
        dialect = "rms" if place.has_one_term else language
        return _write_fixed_spline(x, place.knots_among, int(piece.numbers[0]), dialect)
    numbers = [f"{number:.15g}" for number in piece.numbers]
    constant = piece.numbers[0] if numbers else 0
    templates = {"plain": "{x}", "raw": "{raw}"} | _TEMPLATES[language]
    templates.update(place.templates)
    return templates[piece.shape].format(
        *numbers,
        x=x,
        raw=info.raw_code,
        x_plus_constant=_write_sum(x, constant),
        x_minus_constant=_write_sum(x, -constant),
    )


def _write_fixed_spline(code: str, values: Array, df: int, language: str) -> str:
    """Return a spline that takes nothing from the data, with its knots rounded."""
    values = np.unique(values) if language == "Python" else values
    knots = np.quantile(values, np.linspace(0, 1, df + 1))
    digits = math.ceil(1 - math.log10(np.diff(knots).min()))
    low, *inner, high = (f"{round(knot, digits) + 0:.15g}" for knot in knots.tolist())
    listed = ", ".join(inner)
    if language == "rms":
        return f"rcs({code}, c({low}, {listed}, {high}))"
    if language == "R":
        return f"splines::ns({code}, knots = c({listed}), Boundary.knots = c({low}, {high}))"
    # The constraint makes the curve zero at the first knot, which leaves out the constant.
    bounds = f"lower_bound={low}, upper_bound={high}"
    return f"cr({code}, knots=[{listed}], {bounds}, constraints={[1] + [0] * df})"


def _write_base(code: str, as_float: str, place: Place) -> str:
    """Return the code that is raised to a power, with its origin and its unit."""
    if place.origin:
        code = f"({_write_sum(as_float, -place.origin)})"
    elif place.unit == 1 and as_float != code:
        code = f"({as_float})"
    return code if place.unit == 1 else f"({code} / {place.unit:g})"


def _write_sum(code: str, constant: float) -> str:
    """Return the code for `code` plus a constant of either sign."""
    if not constant:
        return code
    sign = "+" if constant > 0 else "-"
    return f"{code} {sign} {abs(constant):.15g}"


def change_in_words(
    change: Change, variable_info: Mapping[str, VariableInfo], response: str, language: str
) -> str:
    """Describe a change in a few words, such as "add I(x**2)"."""
    if change.link:
        return f"use the {change.link} link"
    if change.strata:
        return f"stratify by {', '.join(_stratifying(variable_info[change.strata]))}"
    if change.nominal:
        return f"give {variable_info[change.nominal].code} a nominal effect"
    if change.time_term:
        return f"add tt({variable_info[change.time_term].code})"
    if change.response:
        return f"model {_write_response(response, change, language)}"
    additions = write_terms(change, variable_info, language)
    if adds_intercept(change, variable_info):
        additions.insert(0, "an intercept")
    lines = {variable_info[term[0].variable].code for term in change.terms}
    replaced = replaced_terms(change, variable_info)
    if not set(map(compact, replaced)) <= set(map(compact, lines)):
        return f"replace {' + '.join(replaced)} by {' + '.join(additions)}"
    return "add " + " + ".join(additions)


def rewrite_formula(
    formula: str,
    change: Change,
    variable_info: Mapping[str, VariableInfo],
    language: str,
    library: str = "",
) -> str:
    """Return `formula` with `change` applied. Its offsets and fixed effects stay as they are."""
    mean, *effects = split_outside_brackets(formula, "|")
    left, right = split_outside_brackets(mean, "~")
    terms = split_outside_brackets(right, "+")
    if adds_intercept(change, variable_info):
        terms = _restore_intercept(terms)
        if library == "linearmodels" and "1" not in terms:  # It has none unless one is written.
            terms.insert(0, "1")
    for term in replaced_terms(change, variable_info):
        terms = without_term(terms, term, language)
    terms += write_terms(change, variable_info, language)
    if change.strata:  # The strata take the place of the variable's own term.
        info = variable_info[change.strata]
        for part in dict.fromkeys(split_outside_brackets(right, "+*")):
            if is_stratified(part, info):
                terms = without_term(terms, part, language)
        if library not in STRATA_OUTSIDE_FORMULA:
            terms.append(
                f"{'strat' if library == 'cph' else 'strata'}({', '.join(_stratifying(info))})"
            )
        terms = terms or ["1"]
    if change.nominal:  # It holds the variable's own term.
        code = variable_info[change.nominal].code
        if compact(code) in map(compact, split_outside_brackets(right, "+")):
            terms = [term for term in terms if compact(term) != compact(code)]
        if library not in NOMINAL_OUTSIDE_FORMULA:
            terms.append(f"nominal({code})")
        terms = terms or ["1"]
    if change.time_term:
        terms.append(f"tt({variable_info[change.time_term].code})")
    if change.response:
        left = _write_response(left, change, language)
    return " | ".join([f"{left} ~ {' + '.join(terms)}", *effects]).strip()


def is_stratified(term: str, info: VariableInfo) -> bool:
    """Say whether a term is the variable `info` alone, which strata of it would make redundant."""
    return compact(_without_coding(term)) in map(compact, [info.code, *_stratifying(info)])


def _stratifying(info: VariableInfo) -> list[str]:
    """Return the code of a variable, or of each of the dummies that make it up."""
    if info.raw_code.startswith("("):
        return split_outside_brackets(info.raw_code[1:-1], "+")
    return [_without_coding(info.raw_code)]


def _without_coding(code: str) -> str:
    """Return g for C(g) or factor(g), whatever its contrasts."""
    call = re.fullmatch(r"(?s)(?:C|factor|as\.factor|ordered|relevel)\((.*)\)", code)
    if call is None or len(split_outside_brackets(code, ":*")) > 1:
        return code
    return split_outside_brackets(call[1], ",")[0]


def adds_intercept(change: Change, variable_info: Mapping[str, VariableInfo]) -> bool:
    """Say whether the change has an intercept. Dummies and splines need one to mean anything."""

    def needs_one(piece: Piece) -> bool:
        place = variable_info[piece.variable].place()
        return place.needs_intercept and (
            place.is_coded or piece.shape in ("spline", "factor", "step")
        )

    return change.intercept or any(needs_one(term[0]) for term in change.terms if len(term) == 1)


def replaced_terms(change: Change, variable_info: Mapping[str, VariableInfo]) -> list[str]:
    """Return the terms that a spline or a factor holds, and that must therefore go."""
    replaced: list[str] = []
    for piece, *_ in change.terms:
        place = variable_info[piece.variable].place()
        if piece.shape == "factor":
            replaced += place.curves
        elif piece.shape in HOLD_THE_LINE and place.line:
            replaced.append(place.line)
    return replaced


def compact(code: str) -> str:
    """Return one spelling for all the ways in which formulas and libraries write a term."""
    name = re.fullmatch(r"""`([^`]*)`|Q\((['"])(.*)\2\)""", code)
    return re.sub(r"\s", "", (name[1] or name[3] or "") if name else code).replace('"', "'")


def is_code(label: str, formula: str | None) -> bool:
    """Say whether the label of a column is an expression in the formula, such as day.dt.month."""
    if not formula or label.isidentifier():
        return False
    without_names = re.sub(r"""`[^`]*`|Q\((['"]).*?\1\)""", "", formula)
    return compact(label) in compact(without_names)


def without_term(terms: list[str], unwanted: str, language: str) -> list[str]:
    """Take a term out of a sum. If it is hidden in a dot or in brackets, it is subtracted."""
    kept: list[str] = []
    is_found = is_hidden = False
    for term in terms:
        factors = split_outside_brackets(term, "*")
        is_pair = len(factors) == 2 and all(_is_single(factor) for factor in factors)
        parts = {compact(part) for part in split_outside_brackets(term, "*:")}
        if compact(term) == compact(unwanted) or parts == {compact(unwanted)}:  # x:x is x too.
            is_found = True
        elif is_pair and compact(unwanted) in map(compact, factors):
            is_found = True
            kept += [factor for factor in factors if compact(factor) != compact(unwanted)]
            kept.append(":".join(factors))
        else:
            is_plain = all(map(_is_single, split_outside_brackets(term.replace("::", ""), ":")))
            is_hidden |= term == "." or (not is_plain and compact(unwanted) in compact(term))
            kept.append(term)
    if is_found and not is_hidden:
        return kept
    if language != "R" and not unwanted.endswith((")", "`")):  # Python labels a name unquoted.
        unwanted = quote_name(unwanted, language)
    return [*kept[:-1], f"{kept[-1]} - {unwanted}"]


def _is_single(code: str) -> bool:
    """Say whether `code` is one variable or one call, and not terms with an operator or a dot."""
    has_operator = len(split_outside_brackets(code.replace("::", ""), "+-*/:^%")) > 1
    return code not in ("", ".") and not code.startswith("(") and not has_operator


def _restore_intercept(terms: list[str]) -> list[str]:
    """Return `terms` without any "+ 0" or "- 1"."""
    kept = []
    for term in terms:
        added, *subtracted = split_outside_brackets(term, "-")
        subtracted = [part for part in subtracted if part != "1"]
        if subtracted:
            kept.append(" - ".join(["1" if added == "0" else added, *subtracted]))
        elif added not in ("", "0"):
            kept.append(added)
    return kept or ["1"]


def _write_response(response: str, change: Change, language: str) -> str:
    """Return the code of the response on the scale that `change` suggests."""
    return _TEMPLATES[language][change.response].format(x=response, x_plus_constant=response)
