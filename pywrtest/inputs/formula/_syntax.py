"""The text of a formula: its parts, and the ways in which it can mean something unintended."""

import re
from collections.abc import Container, Sequence
from keyword import iskeyword

from pywrtest._checks import warn

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""


def split_outside_brackets(text: str, separators: str) -> list[str]:
    """Split at any of `separators`, but not within brackets, quotes or backticks."""
    parts, depth = [""], 0
    for token in re.findall(f"{_QUOTED}|.", text, flags=re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth == 0 and len(token) == 1 and token in separators:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def split_effects(formula: str) -> tuple[str, str]:
    """The formula up to its bar, and the fixed effects after it, if any."""
    mean, *rest = split_outside_brackets(formula, "|")
    if len(rest) > 1 or any(len(split_outside_brackets(part, "~")) > 1 for part in rest):
        raise ValueError(
            f"Cannot test {formula!r}: instruments are not supported, as the model is then not one "
            "of the mean given the covariates. After one bar come only fixed effects."
        )
    for term in split_outside_brackets(mean, "+~"):
        if term.startswith("(") and len(split_outside_brackets(term[1:-1], "|")) > 1:
            raise ValueError(
                f"A formula cannot hold the random effects {term}. Pass a mixed model's fit."
            )
    return mean, rest[0] if rest and rest != ["0"] else ""


def response_arithmetic(left: str) -> str:
    """The complaint, if an operator in the response would be read as one between terms."""
    if len(split_outside_brackets(_bare(left), "-*/^")) == 1:
        return ""
    return (
        f"In a formula, {left} is not arithmetic, and the response would be only a part of it. "
        f"Write I({left.replace('^', '**')})."
    )


def warn_of_idle_powers(terms: str) -> None:
    """Between terms, x**2, x^2, x*x and x:x all mean x."""
    for term in split_outside_brackets(terms, "+-"):
        parts = split_outside_brackets(term.replace("**", "^"), "*:/")
        bases = [_bare(split_outside_brackets(part, "^")[0]) for part in parts]
        for part, base in zip(parts, bases, strict=True):
            _, *power = split_outside_brackets(part, "^")
            if len(split_outside_brackets(base, "+-*:/^")) > 1:
                warn_of_idle_powers(base)
            elif (
                base
                and not base[0].isdigit()
                and (power not in ([], ["1"]) or bases.count(base) > 1)
            ):
                wanted = power[0] if power else bases.count(base)
                warn(
                    f"In a formula, {term} adds no power of {base}. "
                    f"Write I({base}**{wanted}) for that."
                )
                break


def _bare(text: str) -> str:
    """Without the brackets around all of it."""
    while (
        text.startswith("(")
        and len(split_outside_brackets(text, "+-*/:^")) == 1
        and text.endswith(")")
    ):
        text = text[1:-1].strip()
    return text


def has_dot(terms: str) -> bool:
    return with_dot_as(terms, []) != terms


def with_dot_as(terms: str, names: Sequence[str]) -> str:
    """`terms` with `names` in place of a dot."""
    listed = " + ".join(f"Q({name!r})" if "`" in name else f"`{name}`" for name in names)

    def replaced(match: re.Match[str]) -> str:
        return f"({listed or '1'})" if match[0] == "." else match[0]

    return re.sub(rf"""{_QUOTED}|(?<![\w.)\]'"`])\.(?![\w.])""", replaced, terms)


class Quoted:
    """Puts a plain name in place of each name between backticks, so that no two can be confused."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def protect(self, text: str, columns: Container[str]) -> str:
        """One name has one spelling, so `x` is left as x, and a column a.b is as `a.b`."""

        def replaced(match: re.Match[str]) -> str:
            name = match[0].strip("`")
            if name.isidentifier() and not iskeyword(name) and not name.startswith("quoted_"):
                return name
            return (
                self.alias(name)
                if match[0].startswith("`") or (name in columns and not iskeyword(name))
                else match[0]
            )

        return re.sub(rf"{_QUOTED}|(?<![\w.])[^\W\d][\w.]*", replaced, text)

    def alias(self, name: str) -> str:
        known = {name: alias for alias, name in self.names.items()}
        alias = known.get(name, f"quoted_{len(known)}_name")
        self.names[alias] = name
        return alias

    def restore(self, code: str) -> str:
        """As the user wrote it; a name alone needs no backticks."""
        if code in self.names:
            return self.names[code]
        return re.sub(r"quoted_\d+_name", lambda m: f"`{self.names.get(m[0], m[0])}`", code)


def warn_of_misreading(formula: str) -> None:
    """For another library's fit, which has read its formula as ours would."""
    left, *right = split_outside_brackets(formula, "~")
    if right and (complaint := response_arithmetic(left)):
        warn(complaint)
    warn_of_idle_powers("".join(right))
