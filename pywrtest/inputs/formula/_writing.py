"""A mend, written into the model's own formula in the caller's language."""

import re
from collections.abc import Mapping
from keyword import iskeyword

from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.models._changes import Change, Piece, VariableInfo

_R_RESERVED = re.compile(
    r"if|else|repeat|while|function|for|in|next|break|TRUE|FALSE|NULL|Inf|NaN|NA(_\w+_)?|\.+\d*"
)
_STRAY = r"""[][(){}'"`\\]"""
_SHAPES = {
    "Python": {
        "power": "I({x}**{0})",
        "log": "np.log({shifted})",
        "hinge": "np.maximum({less}, 0)",
        "step": "I({x} > {0})",
        "spline": "cr({x}, knots=[{all}], constraints='center')",
        "factor": "C({raw})",
        "sqrt": "np.sqrt({x})",
        "inverse": "I(1 / {x})",
    },
    "R": {
        "power": "I({x}^{0})",
        "log": "log({shifted})",
        "hinge": "pmax({less}, 0)",
        "step": "I({x} > {0})",
        "spline": "splines::ns({x}, knots = c({all}))",
        "factor": "factor({raw})",
        "sqrt": "sqrt({x})",
        "inverse": "I(1 / {x})",
    },
}


def quoted_name(name: str, language: str) -> str:
    """Whatever a column is called, it stays a name and never becomes code."""
    if language == "R":
        plain = re.fullmatch(r"([A-Za-z]|\.(?!\d))[\w.]*", name) and not _R_RESERVED.fullmatch(name)
        return name if plain else "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"
    plain = (
        name.isidentifier()
        and name.isascii()
        and not iskeyword(name)
        and name not in ("np", "I", "C", "Q")
    )
    if plain:
        return name
    text = repr(name)
    # formulaic pairs brackets and quotes even inside a string, so stray ones are escaped.
    if re.search(_STRAY, re.sub(r"\([\w %$/.-]*\)|\[[\w %$/.-]*\]", "", name)):
        inner = "".join(f"\\x{ord(c):02x}" if re.match(_STRAY, c) else repr(c)[1:-1] for c in name)
        text = f"'{inner}'"
    return f"Q({text})"


def written_terms(
    mend: Change, variable_info: Mapping[str, VariableInfo], language: str
) -> list[str]:
    return [
        ":".join(_piece(piece, variable_info[piece.variable], language) for piece in term)
        for term in mend.terms
    ]


def _piece(piece: Piece, meaning: VariableInfo, language: str) -> str:
    x, numbers = meaning.code, [f"{number:.15g}" for number in piece.numbers]
    if meaning.narrow and piece.shape in ("power", "log", "hinge"):
        x = f"(1.0 * {x})" if piece.shape == "power" else f"1.0 * {x}"
    first = piece.numbers[0] if numbers else 0
    shapes = {"plain": "{x}", "raw": "{raw}"} | _SHAPES[language]
    moved = [
        x if not by else f"{x} {'+' if by > 0 else '-'} {abs(by):.15g}" for by in (first, -first)
    ]
    return shapes[piece.shape].format(
        *numbers, x=x, raw=meaning.raw_code, all=", ".join(numbers), shifted=moved[0], less=moved[1]
    )


def described(
    mend: Change, variable_info: Mapping[str, VariableInfo], response: str, language: str
) -> str:
    """The change in a few words."""
    if mend.link:
        return f"use the {mend.link} link"
    if mend.response:
        return f"model {_transformed(response, mend, language)}"
    return "add " + " + ".join(
        ["an intercept"] * mend.intercept + written_terms(mend, variable_info, language)
    )


def rewritten(
    formula: str, mend: Change, variable_info: Mapping[str, VariableInfo], language: str
) -> str:
    """Offsets, and the fixed effects after the bar, stay as they are."""
    mean, *effects = split_outside_brackets(formula, "|")
    left, right = split_outside_brackets(mean, "~")
    terms = split_outside_brackets(right, "+")
    if mend.intercept:
        parts = [
            [
                part
                for k, part in enumerate(split_outside_brackets(term, "-"))
                if (part, k > 0) not in (("1", True), ("0", False))
            ]
            for term in terms
        ]
        terms = [" - ".join(term) for term in parts if any(term)] or ["1"]
    # A spline or a factor holds the straight line.
    whole = [
        variable_info[term[0].variable].code
        for term in mend.terms
        if len(term) == 1 and term[0].shape in ("spline", "factor")
    ]
    terms = [term for term in terms if term not in whole] + written_terms(
        mend, variable_info, language
    )
    left = _transformed(left, mend, language) if mend.response else left
    return " | ".join([f"{left} ~ {' + '.join(terms)}", *effects])


def _transformed(response: str, mend: Change, language: str) -> str:
    return _SHAPES[language][mend.response].format(x=response, shifted=response)
