"""Writing a suggested change into the model's formula, in Python or in R."""

import re
from collections.abc import Mapping
from keyword import iskeyword

from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.models.interface._changes import Change, Piece, VariableInfo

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
        "factor": "factor({raw})",
        "sqrt": "sqrt({x})",
        "inverse": "I(1 / {x})",
    },
}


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
    return [
        ":".join(_write_piece(piece, variable_info[piece.variable], language) for piece in term)
        for term in change.terms
    ]


def _write_piece(piece: Piece, info: VariableInfo, language: str) -> str:
    """Return the code of one function of one variable."""
    x = info.code
    # Integers that could overflow are converted to floats first.
    if info.narrow and piece.shape == "power":
        x = f"(1.0 * {x})"
    elif info.narrow and piece.shape in ("log", "hinge"):
        x = f"1.0 * {x}"
    numbers = [f"{number:.15g}" for number in piece.numbers]
    constant = piece.numbers[0] if numbers else 0
    templates = {"plain": "{x}", "raw": "{raw}"} | _TEMPLATES[language]
    return templates[piece.shape].format(
        *numbers,
        x=x,
        raw=info.raw_code,
        x_plus_constant=_write_sum(x, constant),
        x_minus_constant=_write_sum(x, -constant),
    )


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
        return f"use {_write_strata(variable_info[change.strata])}"
    if change.time_term:
        return f"add tt({variable_info[change.time_term].code})"
    if change.response:
        return f"model {_write_response(response, change, language)}"
    additions = write_terms(change, variable_info, language)
    if change.intercept:
        additions.insert(0, "an intercept")
    return "add " + " + ".join(additions)


def rewrite_formula(
    formula: str, change: Change, variable_info: Mapping[str, VariableInfo], language: str
) -> str:
    """Return `formula` with `change` applied. Its offsets and fixed effects stay as they are."""
    mean, *effects = split_outside_brackets(formula, "|")
    left, right = split_outside_brackets(mean, "~")
    terms = split_outside_brackets(right, "+")
    if change.intercept:
        terms = _restore_intercept(terms)
    # A spline or a factor spans the linear term of its variable, and so replaces it.
    replaced = [
        variable_info[term[0].variable].code
        for term in change.terms
        if len(term) == 1 and term[0].shape in ("spline", "factor")
    ]
    terms = [term for term in terms if term not in replaced]
    terms += write_terms(change, variable_info, language)
    if change.strata:  # The strata take the place of the variable's own term.
        info = variable_info[change.strata]
        own = {info.code, info.raw_code, *_stratifying(info)}
        terms = [term for term in terms if own.isdisjoint([term, _without_coding(term)])]
        terms.append(_write_strata(info))
    if change.time_term:
        terms.append(f"tt({variable_info[change.time_term].code})")
    if change.response:
        left = _write_response(left, change, language)
    return " | ".join([f"{left} ~ {' + '.join(terms)}", *effects])


def _write_strata(info: VariableInfo) -> str:
    return f"strata({', '.join(_stratifying(info))})"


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
