"""Splitting the text of a formula, and detecting what its author probably did not intend."""

import re
from collections.abc import Container, Sequence
from keyword import iskeyword

from pywrtest._checks import warn

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at any of `separators`, but not within brackets, quotes or backticks."""
    parts = [""]
    depth = 0
    for token in re.findall(f"{_QUOTED}|.", text, flags=re.DOTALL):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if depth == 0 and len(token) == 1 and token in separators:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def split_effects(formula: str) -> tuple[str, str]:
    """Return the formula up to its bar, and the fixed effects after it ("" if there are none)."""
    mean, *rest = split_outside_brackets(formula, "|")
    if len(rest) > 1 or any(len(split_outside_brackets(part, "~")) > 1 for part in rest):
        raise ValueError(
            f"Cannot read {formula!r}. After one bar come only fixed effects, and instruments are "
            'written as in "y ~ x + [d ~ z] | firm".'
        )
    for term in split_outside_brackets(mean, "+~"):
        if term.startswith("(") and len(split_outside_brackets(term[1:-1], "|")) > 1:
            raise ValueError(
                f"A formula cannot hold the random effects {term}. Pass a mixed model's fit."
            )
    if not rest or rest == ["0"]:
        return mean, ""
    return mean, rest[0]


def response_operator_message(left: str) -> str:
    """Return a message if the response has an operator that a formula does not read as arithmetic.

    Otherwise return the empty string.
    """
    if len(split_outside_brackets(_strip_parentheses(left), "-*/^")) == 1:
        return ""
    return (
        f"In a formula, {left} is not arithmetic, and the response would be only a part of it. "
        f"Write I({left.replace('^', '**')})."
    )


def warn_of_ignored_powers(terms: str) -> None:
    """Warn of x**2, x^2, x*x and x:x, which in a formula all mean just x."""
    for term in split_outside_brackets(terms, "+-"):
        parts = split_outside_brackets(term.replace("**", "^"), "*:/")
        bases = [_strip_parentheses(split_outside_brackets(part, "^")[0]) for part in parts]
        for part, base in zip(parts, bases, strict=True):
            if len(split_outside_brackets(base, "+-*:/^")) > 1:
                warn_of_ignored_powers(base)
                continue
            exponents = split_outside_brackets(part, "^")[1:]
            is_variable = base and not base[0].isdigit()
            is_power = exponents not in ([], ["1"]) or bases.count(base) > 1
            if is_variable and is_power:
                intended = exponents[0] if exponents else bases.count(base)
                warn(
                    f"In a formula, {term} adds no power of {base}. "
                    f"Write I({base}**{intended}) for that."
                )
                break


def _strip_parentheses(text: str) -> str:
    """Remove any parentheses that enclose the whole of `text`."""
    while (
        text.startswith("(")
        and len(split_outside_brackets(text, "+-*/:^")) == 1
        and text.endswith(")")
    ):
        text = text[1:-1].strip()
    return text


def has_dot(terms: str) -> bool:
    """Return whether `terms` contain a dot that stands for the other columns of the data."""
    return expand_dot(terms, []) != terms


def expand_dot(terms: str, names: Sequence[str]) -> str:
    """Return `terms` with the sum of `names` in place of a dot."""
    listed = " + ".join(f"Q({name!r})" if "`" in name else f"`{name}`" for name in names)

    def replace_dot(match: re.Match[str]) -> str:
        return f"({listed or '1'})" if match[0] == "." else match[0]

    return re.sub(rf"""{_QUOTED}|(?<![\w.)\]'"`])\.(?![\w.])""", replace_dot, terms)


class NameAliases:
    """Python identifiers that stand in for column names which are not identifiers.

    Each name gets an alias of its own, so that no two can be confused. `names` maps each alias to
    the name that it stands for.
    """

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def substitute(self, text: str, columns: Container[str]) -> str:
        """Return `text` with an alias in place of each name that needs one.

        A name gets the same spelling with and without backticks: `x` becomes x, and a column a.b
        gets the same alias as `a.b`.
        """

        def replace_name(match: re.Match[str]) -> str:
            name = match[0].strip("`")
            if name.isidentifier() and not iskeyword(name) and not name.startswith("quoted_"):
                return name
            if match[0].startswith("`") or (name in columns and not iskeyword(name)):
                return self.alias(name)
            return match[0]

        return re.sub(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*", replace_name, text)

    def alias(self, name: str) -> str:
        """Return the alias of `name`, creating one if it has none yet."""
        known = {name: alias for alias, name in self.names.items()}
        alias = known.get(name, f"quoted_{len(known)}_name")
        self.names[alias] = name
        return alias

    def restore(self, code: str) -> str:
        """Return `code` as the user wrote it. A name on its own needs no backticks."""
        if code in self.names:
            return self.names[code]
        return re.sub(r"quoted_\d+_name", lambda m: f"`{self.names.get(m[0], m[0])}`", code)


def warn_of_misreading(formula: str) -> None:
    """Warn if the formula of another library's fit probably does not mean what was intended.

    Those libraries read the operators of a formula as we do.
    """
    left, *right = split_outside_brackets(formula, "~")
    if right and (message := response_operator_message(left)):
        warn(message)
    warn_of_ignored_powers("".join(right))
