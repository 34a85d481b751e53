"""Reading the smooths of a fit from R, which `with_smooths` in the R package describes."""

from dataclasses import replace
from functools import partial
from typing import Any

from pywrtest._types import Array, Indices
from pywrtest.inputs._penalised import Penalised, Smooth
from pywrtest.models._columns import Columns


def read_penalised(parts: dict[str, Any], arguments: Columns) -> Penalised:
    """Convert the smooths of a model, whose `arguments` have been read already."""
    given = parts["penalised"]
    smooths = tuple(map(_read_smooth, given["smooths"]))
    factors, frailty = tuple(given["plain_factors"]), given.get("frailty", "")
    return Penalised(parts["fitted"], smooths, arguments, given["dialect"], factors, frailty)


def _read_smooth(parts: dict[str, Any]) -> Smooth:
    smooth = Smooth(
        parts["code"],
        tuple(parts["arguments"]),
        int(parts["size"]),
        by=parts["by"],
        larger=tuple(parts["larger"]),
        holds_margins=bool(parts["holds_margins"]),
        uses=tuple(parts["uses"]),
        cyclic=tuple(parts.get("cyclic", ())),
    )
    function = parts["evaluate"]
    return replace(smooth, evaluate=partial(_evaluate, function)) if function else smooth


def _evaluate(
    function: Any, rows: Indices, numbers: dict[str, Array], levels: dict[str, int]
) -> Array:
    """R counts rows from 1."""
    return function(rows + 1.0, numbers, {label: row + 1.0 for label, row in levels.items()})
