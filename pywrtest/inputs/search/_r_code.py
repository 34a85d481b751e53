"""Finding the variables in a term that is written in R."""

import re
from collections.abc import Collection

# A name that is not called as a function, and is not that of an argument.
_NAME = re.compile(r"(?<![\w.$])(?:[^\W\d]|\.)[\w.]*(?![\w.(]| =[^=])")


def names_in_r_code(code: str, expressions: Collection[str]) -> set[str]:
    """Return the variables that `code` uses. Each of `expressions`, such as d$x, counts as one."""
    found = set()
    for expression in sorted((x for x in expressions if x in code), key=len, reverse=True):
        code, count = re.subn(rf"(?<![\w.$`]){re.escape(expression)}(?![\w.$`(\[])", "0", code)
        if count:
            found.add(expression)
    unquoted = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", code)
    return found | {*re.findall(r"`([^`]*)`", code), *_NAME.findall(unquoted)}
