"""Matching a table to a fit that has kept its data but not their index, as pyfixest's fits do.

Labels cannot match the rows, and positions are wrong if the data were shuffled or sorted for the
fit. So the rows are recognised by their values, in the columns that both tables have.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pywrtest._checks import warn
from pywrtest._types import Indices
from pywrtest.inputs._model import Source
from pywrtest.inputs.tables._frames import decode_arrow_dictionary


class Recognised(NamedTuple):
    """The position in a table of each row of the model, and whether no other could be meant."""

    rows: Indices
    is_certain: bool


def recognise_rows(table: pd.DataFrame, source: Source, argument: str) -> Recognised | None:
    """Find the model's rows in `table`. Return None if its values say nothing of them.

    There is a warning if the match might be wrong.
    """
    data: pd.DataFrame = source.data
    used = np.arange(source.total) if source.used is None else source.used
    distinct, repeats = np.unique(used, return_inverse=True)
    ours, theirs, names = _keys(data.iloc[distinct], table, source.response_name)
    remedy = (
        "Name a column of the fit's data, or give `data` too; or pass an array to match rows by "
        "position."
    )
    if argument == "data":
        remedy = "Give the whole table that the model was fitted to, with any further columns."
    start = "This fit has not kept the index of its data, so"
    if not names:
        if len(table) in (source.total, len(distinct)):
            warn(
                f"{start} the rows of `{argument}` are matched by position. That is wrong if they "
                f"are in another order than the fit's. {remedy}"
            )
        return None
    in_place = distinct if len(table) == source.total else np.arange(len(distinct))
    is_in_place = len(table) in (source.total, len(distinct)) and np.all(theirs[in_place] == ours)
    rows = in_place if is_in_place else _pair(ours, theirs)
    # Rows that are alike in all of the fit's columns are as good as each other.
    is_certain = np.bincount(theirs)[ours].max() == 1 or set(data.columns) <= set(names)
    if not is_certain and not (is_in_place and set(table.columns) <= set(names)):
        warn(
            f"{start} the rows of `{argument}` are matched by their values of "
            f"{', '.join(map(str, names))}, which some rows share. {remedy}"
        )
    return Recognised(rows[repeats], bool(is_certain))


def _keys(
    known: pd.DataFrame, table: pd.DataFrame, response: str | None
) -> tuple[Indices, Indices, list[str]]:
    """Number the rows of both tables by their values, and name the columns that were compared.

    A column is passed over if `table` lacks some of its known values, as it has then been changed.
    """
    n = len(known)
    keys, names = np.zeros(n + len(table), dtype=np.intp), []
    known, table = (part.loc[:, ~part.columns.duplicated()] for part in (known, table))
    for name in sorted(known.columns.intersection(table.columns), key=lambda x: x != response):
        with suppress(TypeError):  # The column's values cannot be hashed.
            both = [decode_arrow_dictionary(part[name]) for part in (known, table)]
            codes = pd.factorize(pd.concat(both, ignore_index=True))[0] + 1
            finer = pd.factorize(keys * (codes.max() + 1) + codes)[0]
            counts = np.bincount(finer[n:], minlength=finer.max() + 1)
            if np.all(np.bincount(finer[:n], minlength=len(counts)) <= counts):
                keys = finer
                names.append(name)
                if counts[keys[:n]].max() == 1:
                    break
    return keys[:n], keys[n:], names


def _pair(ours: Indices, theirs: Indices) -> Indices:
    """Return a distinct position in `theirs` for each of `ours`, taking equal keys in order."""
    our_order, their_order = (np.argsort(keys, kind="stable") for keys in (ours, theirs))
    ordered = ours[our_order]
    occurrence = np.arange(len(ours)) - np.searchsorted(ordered, ordered)
    rows = np.empty(len(ours), dtype=np.intp)
    rows[our_order] = their_order[np.searchsorted(theirs[their_order], ordered) + occurrence]
    return rows
