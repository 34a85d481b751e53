"""`cluster` and `time`, or what a fit says in their place."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.inputs._options import are_names
from pywrtest.inputs.checks._alignment import frame_of, rows_of
from pywrtest.inputs.checks._testable import MIN_ROWS
from pywrtest.inputs.fitting._columns import refit_rows
from pywrtest.inputs.formula._labels import labels_of_terms
from pywrtest.inputs.tables._frames import in_pandas
from pywrtest.inputs.tables._labels import Labels, as_labels, complete_rows, named_labels
from pywrtest.inputs.tables._times import as_times
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence


def read_dependence(model: Model, cluster: Any, time: Any) -> tuple[Model, Dependence]:
    """The model without the rows whose label is missing, and the dependence of its errors.

    The options go before the fit's own word, and False sets that aside.
    """
    word = model._metadata
    if word.refusal and cluster is None and time is None:
        raise ValueError(word.refusal)
    clusters, times = _labels(cluster, model, "cluster", 2), _labels(time, model, "time", 1)
    rows = np.flatnonzero(complete_rows(clusters + times, model.nobs))
    if len(rows) < model.nobs:
        narrowed = refit_rows(model, rows)
        rows = narrowed._source.among(model.nobs)  # type: ignore[assignment]
        model, clusters, times = (
            narrowed,
            *([item.take(rows) for item in part] for part in (clusters, times)),
        )
    dependence = model._metadata.dependence
    if cluster is not None:
        dependence = Dependence(tuple(item.groups() for item in clusters), None, dependence.random)
    if time is not None:
        dependence = replace(
            dependence, times=(times[0].name, as_times(times[0])) if times else None
        )
    _check(dependence)
    return model, dependence


def _labels(value: Any, model: Model, argument: str, most: int) -> list[Labels]:
    if value is None or value is False or value is np.False_:
        return []
    if argument == "time" and (value is True or value is np.True_):
        used = model._source.used  # a row that was dropped leaves a gap
        return [Labels("the rows", pd.Series(np.arange(model.nobs) if used is None else used))]
    if isinstance(value, str) or (are_names(value) and 0 < len(value) < MIN_ROWS):
        frame, rows = frame_of(model)
        found = []
        for text in [value] if isinstance(value, str) else value:
            terms = text.strip().removeprefix("~")
            named = named_labels(text, frame)
            found += [named] if named else labels_of_terms(terms, frame, f"`{argument}`")
    else:
        found = as_labels(value, argument)
        labelled = isinstance(in_pandas(value), pd.Series | pd.DataFrame) or not found
        rows = rows_of(value if labelled else found[0].values.to_numpy(), model, argument)
    if not 1 <= len(found) <= most:
        allowed = "one variable" if most == 1 else "one variable or two"
        raise ValueError(f"`{argument}` takes {allowed}; got {len(found)}.")
    for item in found:
        if item.take(rows).missing.all():
            raise ValueError(f"{item.name} is missing in every row; give another `{argument}`.")
    return [item.take(rows) for item in found]


def _check(dependence: Dependence) -> None:
    clusters, times = dependence.clusters, dependence.times
    if dependence.random:
        groups = dependence.random[1]
        if not any(groups.inside(way).all() for way in clusters):
            raise ValueError(
                f"The random effects tie the rows of each {groups.name} together, so `cluster` "
                "must keep them together too. Leave it out."
            )
    if times is None:
        return
    if len(clusters) > 1:
        raise ValueError("With `time` each cluster is a series, so `cluster` must be one variable.")
    moments = Groups.of(times[0], times[1])  # type: ignore[arg-type]
    if (moments.crossed(clusters[0]) if clusters else moments).count < len(times[1]):
        where = f"within a {clusters[0].name}" if clusters else "in the series"
        raise ValueError(
            f"The time {times[0]} is repeated {where}. If the rows are several series, as in a "
            "panel, give the variable that tells them apart in `cluster`; `cluster` alone allows "
            "for repeated times."
        )
