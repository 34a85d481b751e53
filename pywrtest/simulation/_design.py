"""The designs of a simulation study, each of which generates random data sets."""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Label = str | bool | int | float
Generate = Callable[[np.random.Generator], Any]

# The columns of a study's table are "design", then the designs' labels, then these.
RESULT_COLUMNS = ("test", "level", "rejection_rate", "mc_se", "replications", "failed", "error")


@dataclass(frozen=True, init=False, repr=False)
class Design:
    """A named way to generate random data sets for a simulation study.

    Parameters
    ----------
    name : str
        The entry in the ``design`` column of a study's table.
    generate : callable
        ``generate(rng)`` draws one data set from the NumPy generator `rng`. It returns a fitted
        model, or a pair ``(X, y)``, which `pywrtest.linear_model` fits with an intercept.
    **labels : str, bool, int or float
        Each becomes a column of the table. Labels describe the design; `generate` is not given
        them. The name and the labels together identify the design and seed its random numbers.

    Examples
    --------
    >>> from pywrtest.simulation import Design
    >>> def generate(rng):
    ...     X = rng.normal(size=(80, 2))
    ...     return X, X[:, 0] ** 2 + rng.normal(size=80)
    >>> Design("square", generate, n=80)
    Design('square', n=80)
    """

    name: str
    generate: Generate
    _labels: tuple[tuple[str, Label], ...]

    def __init__(self, name: str, generate: Generate, **labels: Label) -> None:
        if not isinstance(name, str):
            raise TypeError(f"A design's name must be a string, not {type(name).__name__}.")
        if not callable(generate):
            raise TypeError(
                f"Design {name!r} needs a function generate(rng), not {type(generate).__name__}."
            )
        checked = tuple((key, _check_label(key, value)) for key, value in labels.items())
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "generate", generate)
        object.__setattr__(self, "_labels", checked)

    @property
    def labels(self) -> dict[str, Label]:
        """A copy of the labels."""
        return dict(self._labels)

    def __repr__(self) -> str:
        labels = "".join(f", {key}={value!r}" for key, value in self._labels)
        return f"Design({self.name!r}{labels})"


def _check_label(key: str, value: Any) -> Label:
    """Check the name and the value of a label, and return the value as a Python scalar."""
    if key == "design" or key in RESULT_COLUMNS:
        raise ValueError(f"{key!r} is a column of every study's table; rename the label.")
    if isinstance(value, np.generic):
        value = value.item()
    if not isinstance(value, Label):
        raise TypeError(f"Label {key!r} must be a string or a number, not {type(value).__name__}.")
    if isinstance(value, float) and math.isnan(value):
        raise ValueError(f"Label {key!r} is NaN; give it a value or leave it out.")
    return value


def identity(design: Design) -> str:
    """Return the name and labels as text, ignoring the labels' order and writing 100.0 as 100."""
    labels = {
        key: int(value) if isinstance(value, float) and value.is_integer() else value
        for key, value in design.labels.items()
    }
    return f"{design.name} {json.dumps(labels, sort_keys=True)}"


def resolve_designs(designs: Any) -> dict[str, Design]:
    """Convert any accepted form of `designs` to a dictionary whose keys are their identities."""
    if isinstance(designs, Mapping):
        found = [_with_name(name, _as_design(item)) for name, item in designs.items()]
    elif isinstance(designs, Iterable) and not isinstance(designs, str):
        found = [_as_design(item) for item in designs]
    else:
        found = [_as_design(designs)]
    if not found:
        raise ValueError("designs is empty; give at least one.")
    resolved: dict[str, Design] = {}
    for design in found:
        if identity(design) in resolved:
            raise ValueError(f"{design!r} occurs twice; give each its own name or labels.")
        resolved[identity(design)] = design
    return resolved


def _as_design(item: Any) -> Design:
    if isinstance(item, Design):
        return item
    if not callable(item):
        raise TypeError(
            f"A design is a Design or a function generate(rng), not {type(item).__name__}. "
            "For one of the paper's, call paper_design."
        )
    return Design(getattr(item, "__name__", "design"), item)


def _with_name(name: str, design: Design) -> Design:
    return Design(name, design.generate, **design.labels)
