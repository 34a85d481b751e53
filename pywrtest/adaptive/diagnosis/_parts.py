"""One diagnosis from those of a model's parts, such as the count part and the zero part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pywrtest.adaptive.diagnosis._report import Diagnosis, diagnose
from pywrtest.adaptive.statistic._combination import NullEvidence
from pywrtest.adaptive.statistic._evidence import Statistics
from pywrtest.adaptive.statistic._scorer import Scorer
from pywrtest.models.interface._problem import Problem


class Searched(NamedTuple):
    """A part, with the arguments that `diagnose` takes for it."""

    problem: Problem
    scorer: Scorer
    observed: Statistics
    null: NullEvidence


def diagnose_parts(parts: Sequence[Searched], pvalue: float, level: float) -> Diagnosis:
    """Diagnose the first part, which has the most evidence, and then the others given that one.

    A fault in one part moves the scores of another, as far as the two are correlated. That echo is
    no finding of its own.
    """
    first = diagnose(*parts[0], pvalue, level)
    equations = parts[0].problem.model.equations
    echo = first.directions * (equations.correlation if equations else 0.0)
    diagnoses = [first, *(diagnose(*part, pvalue, level, echo) for part in parts[1:])]
    names = [part.problem.part for part in parts]
    change = next((one.change for one in diagnoses if one.change), None)
    with_findings = [one.fields for one in diagnoses if one.found] or [first.fields]
    pictures = [p for f in with_findings for p in (f["_departure"], *f["_later_departures"])]
    fields = first.fields | {
        "_components": _table(diagnoses, names),
        "effect_size": sum(f["effect_size"] for f in with_findings),
        "effect_interval": tuple(
            map(sum, zip(*(f["effect_interval"] for f in with_findings), strict=True))
        ),
        "_later_departures": tuple(pictures[1:]),
        "_bent": (),  # A variable may have a curve in one part only.
    }
    of_parts = tuple(zip((part.problem for part in parts), diagnoses, strict=True))
    return first._replace(fields=fields, change=change, parts=of_parts)


def _table(diagnoses: list[Diagnosis], names: list[str]) -> dict[str, Any]:
    """Join the tables of the components, and number the findings of one part after another."""
    tables, count = [], 0
    for diagnosis, name in zip(diagnoses, names, strict=True):
        table = diagnosis.fields["_components"]
        places = table["finding"] + count * (table["finding"] > 0)
        tables.append(table | {"finding": places, "part": [name] * len(places)})
        count += len(diagnosis.found)
    joined = {key: [value for table in tables for value in table[key]] for key in tables[0]}
    # No component of a later part may seem stronger than the first one's best.
    joined["pvalue"] = np.maximum(joined["pvalue"], joined["pvalue"][0]).tolist()
    findings_first = [place or np.inf for place in joined["finding"]]
    is_later = np.arange(len(findings_first)) > 0
    keys = (-np.round(joined["statistic"], 9), is_later, findings_first, joined["pvalue"])
    order = np.lexsort(np.array(keys, dtype=float)).tolist()
    ordered: dict[str, Any] = {key: [values[k] for k in order] for key, values in joined.items()}
    return ordered | {key: np.array(ordered[key]) for key in ("statistic", "pvalue", "finding")}
