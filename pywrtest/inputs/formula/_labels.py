"""Labels of clusters and fixed effects that are written as the terms of a formula."""

import re

import numpy as np
import pandas as pd

from pywrtest.inputs.formula._scope import callers_scope, in_rows_of
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.tables._labels import Labels, named_labels


def labels_of_terms(text: str, frame: pd.DataFrame, argument: str) -> list[Labels]:
    """One for each term of ``a + b:c + d^e``; a term of several variables labels their pairs."""
    found = []
    for term in dict.fromkeys(split_outside_brackets(text, "+")):
        first, *others = (
            _variable(code, frame, argument) for code in split_outside_brackets(term, ":^")
        )
        for other in others:
            missing = first.missing | other.missing
            left, right = first.groups().codes, other.groups().codes
            pairs = pd.Series(left * (right.max() + 2) + right, dtype="Int64").mask(missing)
            first = Labels(f"{first.name}:{other.name}", pairs)
        found.append(first)
    return found


def _variable(code: str, frame: pd.DataFrame, argument: str) -> Labels:
    if found := named_labels(code.strip("`"), frame):
        return found
    if re.fullmatch(r"(`[^`]*`|[\w.]+)\[.*\]", code):
        raise ValueError(
            f"Cannot honour the varying slopes {code} in {argument}. Write them among the "
            "covariates, as an interaction with the factor."
        )
    if len(split_outside_brackets(code, "*-")) > 1 or not code:
        raise ValueError(
            f"{argument} takes variables joined by +, and a:b for pairs; got {code!r}."
        )
    source = re.sub(r"`(.*?)`", lambda match: f"Q({match[1]!r})", code)
    columns = {str(name): column for name, column in frame.reset_index(drop=True).items()}
    plain = dict.fromkeys(("C", "I", "factor"), lambda labels: labels)
    try:
        value = eval(
            source, {**callers_scope(), "np": np, **plain, **columns, "Q": columns.__getitem__}
        )
    except Exception as error:
        raise ValueError(
            f"Cannot find {code!r} for {argument} ({type(error).__name__}: {error}). Pass `data` "
            "that has it as a column."
        ) from None
    value = in_rows_of(value, code, frame) if code.isidentifier() else value
    if np.shape(value) != (len(frame),):
        raise ValueError(f"{code!r} in {argument} must have one label for each row of `data`.")
    return Labels(code, pd.Series(value))
