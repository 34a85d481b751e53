"""Reading clusters and fixed effects that are written as the terms of a formula."""

import re

import numpy as np
import pandas as pd

from pywrtest.inputs.formula._scope import align_with_frame, caller_namespace
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.tables._labels import Labels, find_labels


def labels_of_terms(text: str, frame: pd.DataFrame, argument: str) -> list[Labels]:
    """Return the labels of each term of a formula such as ``a + b:c + d^e``.

    A term of several variables has a label for each combination of their values.
    """
    found = []
    for term in dict.fromkeys(split_outside_brackets(text, "+")):
        labels, *others = (
            _evaluate_labels(code, frame, argument) for code in split_outside_brackets(term, ":^")
        )
        for other in others:
            missing = labels.missing | other.missing
            left, right = labels.groups().codes, other.groups().codes
            pairs = pd.Series(left * (right.max() + 2) + right, dtype="Int64").mask(missing)
            labels = Labels(f"{labels.name}:{other.name}", pairs)
        found.append(labels)
    return found


def _evaluate_labels(code: str, frame: pd.DataFrame, argument: str) -> Labels:
    """Return the labels that a column name or a Python expression gives."""
    if found := find_labels(code.strip("`"), frame):
        return found
    if re.fullmatch(r"(`[^`]*`|[\w.]+)\[.*\]", code):
        raise ValueError(
            f"The varying slopes {code} in {argument} are not supported. Write them among the "
            "covariates, as an interaction with the factor."
        )
    if len(split_outside_brackets(code, "*-")) > 1 or not code:
        raise ValueError(
            f"{argument} takes variables joined by +, and a:b for pairs; got {code!r}."
        )
    source = re.sub(r"`(.*?)`", lambda match: f"Q({match[1]!r})", code)
    columns = {str(name): column for name, column in frame.reset_index(drop=True).items()}
    # Labels need no coding, so these functions leave them as they are.
    identities = dict.fromkeys(("C", "I", "factor"), lambda labels: labels)
    namespace = {**caller_namespace(), "np": np, **identities, **columns, "Q": columns.__getitem__}
    try:
        value = eval(source, namespace)
    except Exception as error:
        raise ValueError(
            f"Cannot find {code!r} for {argument} ({type(error).__name__}: {error}). Pass `data` "
            "that has it as a column."
        ) from None
    if code.isidentifier():
        value = align_with_frame(value, code, frame)
    if np.shape(value) != (len(frame),):
        raise ValueError(f"{code!r} in {argument} must have one label for each row of `data`.")
    return Labels(code, pd.Series(value))
