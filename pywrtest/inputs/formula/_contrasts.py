"""C(), with the two ways of naming a level that statsmodels' formulas have and formulaic lacks."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import SumContrasts, TreatmentContrasts


@dataclass(frozen=True)
class Sum:
    """Sum contrasts, which leave out the level `omit`. By default that is the last."""

    omit: Any = None


def categorical(values: Any, contrasts: Any = None, **options: Any) -> Any:
    """Mark `values` as a factor. An integer that is not a level is the place of one."""
    if contrasts is Sum:
        contrasts = Sum()
    if isinstance(contrasts, Sum):
        if contrasts.omit is not None:
            levels = _levels(values, options)
            last = _find_level(contrasts.omit, levels)
            options["levels"] = [level for level in levels if level != last] + [last]
        contrasts = SumContrasts()
    elif type(contrasts) is TreatmentContrasts and type(contrasts.base) is int:
        contrasts = TreatmentContrasts(_find_level(contrasts.base, _levels(values, options)))
    return TRANSFORMS["C"](values, contrasts, **options)


def _levels(values: Any, options: dict[str, Any]) -> list[Any]:
    given = options.get("levels")
    return list(pd.Categorical(values).categories if given is None else given)


def _find_level(reference: Any, levels: list[Any]) -> Any:
    if reference in levels:
        return levels[levels.index(reference)]
    if type(reference) is int and -len(levels) <= reference < len(levels):
        return levels[reference]
    raise ValueError(
        f"{reference!r} is neither a level nor the place of one, counting from 0. Name a level, "
        f"such as {levels[0]!r}."
    )
