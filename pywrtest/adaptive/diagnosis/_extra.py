"""The place of a model's `ExtraParameter` among the findings.

A wrong value of it shifts the scores of every row. So it must be told from the constant, and it
accounts for the findings that have less evidence.
"""

from collections.abc import Callable

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.diagnosis._effect_size import share_of_mean
from pywrtest.adaptive.diagnosis._picture import of_estimates
from pywrtest.adaptive.diagnosis._report import Diagnosis
from pywrtest.adaptive.statistic._evidence import constant_evidence
from pywrtest.models.interface._extra import Gains
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.resampling._bootstrap import bootstrap_pvalue


def with_extra_parameter(
    diagnosis: Diagnosis,
    model: ScoreModel,
    t: float,
    maxima: Array,
    pvalue: float,
    level: float,
) -> Diagnosis:
    """Add the extra parameter, whose t statistic is `t`, to a diagnosis of everything else.

    `maxima` holds the largest log evidence of any component, in each draw.
    """
    extra, fields = model.extra, dict(diagnosis.fields)
    assert extra is not None

    def pvalue_of(t: float) -> float:
        return max(float(bootstrap_pvalue(constant_evidence(np.array(t)), maxima)), pvalue)

    table = fields["_components"]
    rows = [dict(zip(table, values, strict=True)) for values in zip(*table.values(), strict=True)]
    if model.constant is None:  # A test with no covariates lists it even so.
        rows = [row for row in rows if row["kind"] != "constant"]
    found = sorted((row for row in rows if row["finding"]), key=lambda row: row["finding"])
    constant = next((row for row in rows if row["kind"] == "constant"), None)
    own = {
        "component": extra.describe(),
        "kind": extra.kind,
        "variables": (),
        "statistic": constant_evidence(np.array(t)).item(),
        "pvalue": pvalue_of(t),
        "finding": 0,
        "share": 0.0,
    }
    pictures = [fields.get("_departure"), *fields.get("_later_departures", ())]
    shown = {id(row): picture for row, picture in zip(found, pictures, strict=False)}

    stronger = [row for row in found if row["statistic"] > own["statistic"]]
    listed = found
    if pvalue <= level and (own["pvalue"] <= level or not stronger or constant in found):
        others = [row for row in stronger if row is not constant]
        gains = extra.gains() if constant else None
        if constant and gains:
            pair = _tell_apart(constant, own, gains, pvalue_of, level)
            others = [row for row in found if row is not constant] if constant in pair else others
            listed = found if pair == [constant] and constant in found else pair + others
        elif constant not in stronger:
            listed = others + [own]

    if listed is not found:
        if any(row is own for row in listed):
            own["share"], interval = share_of_mean(extra.terms, model.units)
            shown[id(own)] = of_estimates(extra.picture())
            if listed == [own]:
                fields["effect_size"], fields["effect_interval"] = own["share"], interval
            else:  # The other findings have already been credited with what it explains.
                own["share"] = 0.0
        first, *later = (shown.get(id(row), pictures[0]) for row in listed)
        fields["_departure"], fields["_later_departures"] = first, tuple(later)
        fields["advice"] = model.advise([row["kind"] for row in listed], diagnosis.change)
    rows.append(own)
    for row in rows:
        row["finding"] = listed.index(row) + 1 if row in listed else 0
        row["share"] = row["share"] if row["finding"] else 0.0
        row["pvalue"] = max(row["pvalue"], listed[0]["pvalue"]) if listed else row["pvalue"]
    rows.sort(key=lambda row: (row["pvalue"], row["finding"] or np.inf, -round(row["statistic"], 9)))
    fields["_components"] = {name: [row[name] for row in rows] for name in own}
    components = [Component(row["component"], row["kind"]) for row in listed]
    return diagnosis._replace(fields=fields, found=diagnosis.found if listed is found else components)


def _tell_apart(
    constant: dict, own: dict, gains: Gains, pvalue_of: Callable[[float], float], level: float
) -> list[dict]:
    """Return the one with the larger gain, and the other too if it is significant beside that.

    Either makes the other's score test significant, so they share the smaller p-value.
    """
    first, second = (own, constant) if gains.extra > gains.constant else (constant, own)
    first["pvalue"] = min(first["pvalue"], second["pvalue"])
    further = max(gains.both - max(gains.extra, gains.constant), 0)
    beside = max(pvalue_of(np.sqrt(further)), first["pvalue"])
    if beside > level:
        return [first]
    second["pvalue"] = beside
    return [first, second]
