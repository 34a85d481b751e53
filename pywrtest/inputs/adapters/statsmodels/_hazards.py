"""Reading a fit of statsmodels' `PHReg`."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.tables._labels import Labels, find_labels
from pywrtest.inputs.tables._survival import cox_likelihood
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence


def hazards_model(inner: Any, design: Columns, source: Source, description: str) -> Model:
    """Fit the Cox model that `inner`, a `PHReg`, describes."""
    status = np.asarray(inner.status, dtype=float)
    if not np.isin(status, (0, 1)).all():
        raise ValueError(
            "PHReg reads only 1 as an event and 0 as censored, and this `status` has other values. "
            "Recode it, and fit again."
        )
    # Unlike in other libraries, a row is already at risk at the time of its entry.
    start = None if inner.entry is None else np.nextafter(inner.entry.astype(float), -np.inf)
    likelihood = cox_likelihood(
        start,
        np.asarray(inner.endog, dtype=float),
        status == 1,
        _groups(inner.strata, "the strata", source),
        efron=inner.ties == "efron",
    )
    model = fit_likelihood(
        likelihood, design, source=source, description=description, offset=inner.offset
    )
    clusters = _groups(inner.groups, "the groups", source)
    return with_metadata(model, Dependence(clusters), len(status))


def _groups(values: Any, default: str, source: Source) -> tuple[Groups, ...]:
    """The fit keeps no name for its labels, so they get that of a column that holds them."""
    if values is None:
        return ()
    for name in () if source.data is None else source.data.columns.drop_duplicates(keep=False):
        column: Any = find_labels(name, source.data)
        if np.array_equal(column.take(source.used).values.to_numpy(), values):
            default = str(name)
            break
    return (Labels(default, pd.Series(values)).groups(),)
