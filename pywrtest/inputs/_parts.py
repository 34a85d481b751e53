"""A model whose parts have formulas of their own, and each part as a `Model` of one formula.

Whatever the library, the formula of the whole is kept as pscl writes it: y ~ count | zero. If it
has no bar, the parts share its terms, and a change to one is made to both.
"""

from dataclasses import replace

from pywrtest.inputs._model import Model
from pywrtest.inputs.fitting._likelihoods import fit_of_predictor
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.models.interface._likelihood import MaximumOfParts


def part_names(model: Model) -> tuple[str, ...]:
    """Return the names of the parts, of which most models have none."""
    maximum = model._fit.maximum
    return tuple(maximum.parts) if isinstance(maximum, MaximumOfParts) else ()


def part_model(model: Model, name: str) -> Model:
    """Return one part, or the whole if the name is "". A refit of a part gives the whole again."""
    maximum, source = model._fit.maximum, model._source
    if not name or not isinstance(maximum, MaximumOfParts):
        return model
    if source.formula:
        left, *sides = _sides(source.formula)
        source = replace(source, formula=f"{left} ~ {sides[_place(model, name, sides)]}".strip())
    part = Model._from_fit(fit_of_predictor(maximum.parts[name]), source, model._description, None)
    return replace(part, _metadata=replace(model._metadata, params=None))


def with_part_formula(model: Model, name: str, formula: str) -> str:
    """Return the model's formula, with the terms of `formula` in one part."""
    left, *sides = _sides(str(model._source.formula))
    sides[_place(model, name, sides)] = _sides(formula)[1]
    return f"{left} ~ {' | '.join(sides)}"


def _sides(formula: str) -> list[str]:
    left, right = split_outside_brackets(formula, "~")
    return [left, *split_outside_brackets(right, "|")]


def _place(model: Model, name: str, sides: list[str]) -> int:
    return min(part_names(model).index(name), len(sides) - 1)
