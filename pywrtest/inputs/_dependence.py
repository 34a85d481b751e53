"""Reading the options `cluster` and `time`, or the dependence that is stored in a fit."""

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
from pywrtest.inputs.tables._frames import as_pandas
from pywrtest.inputs.tables._labels import Labels, as_labels, complete_rows, find_labels
from pywrtest.inputs.tables._times import as_times
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._random_effects import is_within
from pywrtest.models.dependence._structure import MIN_CLUSTERS, Dependence


def read_dependence(model: Model, cluster: Any, time: Any) -> tuple[Model, Dependence]:
    """Return the model without the rows that lack a label, and the dependence of its errors.

    An option takes precedence over the clusters or times that are stored in the fit, and the value
    False discards them.
    """
    if model._metadata.refusal and cluster is None and time is None:
        raise ValueError(model._metadata.refusal)
    clusters = _read_label_option(cluster, model, "cluster", max_variables=2)
    times = _read_label_option(time, model, "time", max_variables=1)
    labelled_rows = np.flatnonzero(complete_rows(clusters + times, model.nobs))
    if len(labelled_rows) < model.nobs:
        n_before = model.nobs
        model = refit_rows(model, labelled_rows)
        # The refit may drop further rows, such as those now alone in a level of a fixed effect.
        kept = model._source.positions_among(n_before)
        clusters = [labels.take(kept) for labels in clusters]
        times = [labels.take(kept) for labels in times]
    dependence = model._metadata.dependence
    if cluster is not None:
        groups = tuple(labels.groups() for labels in clusters)
        dependence = replace(dependence, clusters=groups, times=None)
    if time is not None:
        named_times = (times[0].name, as_times(times[0])) if times else None
        dependence = replace(dependence, times=named_times)
    if dependence.random:
        _check_mixed(model, dependence)
    _check_dependence(dependence)
    return model, dependence


def _read_label_option(value: Any, model: Model, argument: str, max_variables: int) -> list[Labels]:
    """Return the labels that `cluster` or `time` gives, in the rows of the model."""
    if value is None or value is False or value is np.False_:
        return []
    if argument == "time" and (value is True or value is np.True_):
        used = model._source.used  # A row that was dropped leaves a gap in time.
        return [Labels("the rows", pd.Series(np.arange(model.nobs) if used is None else used))]
    # A list of strings that is too short to label the rows is a list of names.
    if isinstance(value, str) or (are_names(value) and 0 < len(value) < MIN_ROWS):
        frame, rows = frame_of(model)
        names = [value] if isinstance(value, str) else value
        variables = []
        for text in names:
            column = find_labels(text, frame)
            if column:
                variables.append(column)
            else:
                terms = text.strip().removeprefix("~")
                variables += labels_of_terms(terms, frame, f"`{argument}`")
    else:
        variables = as_labels(value, argument)
        if isinstance(as_pandas(value), pd.Series | pd.DataFrame) or not variables:
            rows = rows_of(value, model, argument)
        else:
            rows = rows_of(variables[0].values.to_numpy(), model, argument)
    if not 1 <= len(variables) <= max_variables:
        allowed = "one variable" if max_variables == 1 else "one variable or two"
        raise ValueError(f"`{argument}` takes {allowed}; got {len(variables)}.")
    for labels in variables:
        if labels.take(rows).missing.all():
            raise ValueError(f"{labels.name} is missing in every row; give another `{argument}`.")
    return [labels.take(rows) for labels in variables]


def _check_mixed(model: Model, dependence: Dependence) -> None:
    """Check that the clusters and the times are compatible with the random effects."""
    for groups in model._metadata.dependence.clusters:
        if not is_within(groups, dependence.clusters):
            raise ValueError(
                f"The random effects tie the rows of each {groups.name} together, so `cluster` "
                "must keep them together too. Leave it out."
            )
    if dependence.times and (model._fit.outcome or dependence.other_random or dependence.trusted):
        raise ValueError(
            f"Of the mixed models, `time` supports only a linear one with at least {MIN_CLUSTERS} "
            "independent groups. Leave it out: the test allows for any serial correlation within "
            "the clusters that its result names."
        )


def _check_dependence(dependence: Dependence) -> None:
    """Check that the clusters, the times and the differences are compatible."""
    clusters, times = dependence.clusters, dependence.times
    if dependence.differences:
        series = dependence.differences.series
        if times or not any(series.nested_in(way).all() for way in clusters):
            raise ValueError(
                f"First differences tie the rows of each {series.name} together, so `cluster` must "
                "keep them together too. That allows for any serial correlation. Leave `cluster` "
                "and `time` out."
            )
    if times is None:
        return
    if len(clusters) > 1:
        raise ValueError("With `time` each cluster is a series, so `cluster` must be one variable.")
    time_name, time_values = times
    periods = Groups.of(time_name, time_values)  # type: ignore[arg-type]
    if clusters:
        periods = periods.crossed(clusters[0])
    if periods.count < len(time_values):
        where = f"within a {clusters[0].name}" if clusters else "in the series"
        raise ValueError(
            f"The time {time_name} is repeated {where}. If the rows are several series, as in a "
            "panel, give the variable that tells them apart in `cluster`; `cluster` alone allows "
            "for repeated times."
        )
