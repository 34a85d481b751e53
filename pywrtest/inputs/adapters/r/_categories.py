"""Refitting an ordinal or a multinomial model that R describes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._weights import Weights, repeats_of
from pywrtest.inputs.tables._categories import doubt_of_order
from pywrtest.models._columns import Columns
from pywrtest.models.categories._categories import Categories
from pywrtest.models.categories._multinomial import Multinomial
from pywrtest.models.categories._ordinal import Ordinal


def fit_categories(
    parts: dict[str, Any],
    read_columns: Callable[[dict[str, Any]], Columns],
    weights: Weights,
    source: Source,
    description: str,
) -> tuple[Model, Array]:
    """Return the model, and the probability that R's fit gives to each row's own category."""
    given, design = parts["categories"], read_columns(parts["columns"])
    codes, levels = np.asarray(parts["response"], dtype=np.intp) - 1, tuple(given["levels"])
    rows, fitted = np.arange(len(codes)), parts["fitted"]
    likelihood: Categories = Multinomial(codes, levels, given.get("offsets"))
    if given["family"] == "ordinal":
        nominal, scale = (
            read_columns(given[part]).varying() if part in given else None
            for part in ("nominal", "scale")
        )
        for part in ("nominal", "scale"):  # R's formula shows only the location.
            if terms := given.get(f"{part}_terms"):
                description += f", {part} = ~{terms}"
        likelihood = Ordinal(
            codes,
            levels,
            given["link"],
            spacing=given.get("spacing"),
            nominal=nominal,
            nominal_terms=(given["nominal_terms"],) if nominal else (),
            scale=scale,
            scale_offset=given.get("scale_offset"),
            has_nominal_terms="has_nominal_terms" in given,
            doubt="" if "is_ordered" in given else doubt_of_order(levels),
        )
    elif "counts" in given:  # Each row of the table becomes a row for each unit that it counts.
        counts = given["counts"]
        if weights.values is not None:  # Proportions are given with their totals as weights.
            totals = counts * weights.values[:, None]
            if np.allclose(counts.sum(axis=1), 1) and not np.isin(counts, (0, 1)).all():
                counts, weights = totals, Weights()
        if np.any(np.abs(counts - counts.round()) > 1e-6):
            raise ValueError(
                "The columns of a multinomial response must hold counts, or proportions whose "
                "totals are the weights."
            )
        cells = np.arange(counts.size).repeat(repeats_of(counts.round().ravel(), len(design.names)))
        rows, codes = np.divmod(cells, len(levels))
        offsets = given["offsets"][rows] if "offsets" in given else None
        likelihood, fitted = Multinomial(codes, levels, offsets), given["chances"].ravel()[cells]
        design, source = design.take(rows), source.keep(rows)
        if weights.values is not None:
            weights = weights._replace(values=weights.values[rows])
    model = fit_likelihood(
        likelihood.take(np.arange(len(codes))),  # That drops any category without rows.
        design,
        source=source,
        description=description,
        weights=weights,
        offset=parts.get("offset"),
    )
    return model, fitted


def remedy_for_categories(given: dict[str, Any]) -> str:
    """Say what to do about a fit of R that is not at the maximum of its likelihood."""
    if given["family"] == "multinomial":
        return "multinom() often stops early, so fit it again with `maxit = 10000, reltol = 1e-12`."
    if given["link"] == "cauchit":  # polr() cuts the latent law off at -100 and 100.
        return "With the cauchit link, polr() often misses the maximum, so fit it with clm()."
    return "Fit it again with no penalty and with more iterations, or with clm()."
