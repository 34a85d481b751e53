"""The place of a model's `ExtraParameter` among the findings.

A wrong value of it shifts the scores of every row. So it must be told from the constant, and it
accounts for the findings that have less evidence.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.diagnosis._effect_size import share_of_mean
from pywrtest.adaptive.diagnosis._picture import of_estimates
from pywrtest.adaptive.diagnosis._report import Diagnosis
from pywrtest.adaptive.statistic._evidence import constant_evidence
from pywrtest.models.interface._extra import ExtraParameter, Gains
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.resampling._bootstrap import bootstrap_pvalue


@dataclass(eq=False)
class _Row:
    """One row of `SpecResult.components`."""

    component: str
    kind: str
    variables: tuple[str, ...]
    statistic: float
    pvalue: float
    finding: int = 0
    share: float = 0.0


_COLUMNS = [field.name for field in fields(_Row)]


def with_extra_parameter(
    diagnosis: Diagnosis, model: ScoreModel, t: float, maxima: Array, pvalue: float, level: float
) -> Diagnosis:
    """Add the extra parameter, whose t statistic is `t`, to a diagnosis of everything else.

    `maxima` holds the largest log evidence of any component, in each draw.
    """
    extra, report = model.extra, dict(diagnosis.fields)
    assert extra is not None

    def pvalue_of(t: float) -> float:
        return max(float(bootstrap_pvalue(constant_evidence(np.array(t)), maxima)), pvalue)

    rows = [_Row(*row) for row in zip(*map(report["_components"].get, _COLUMNS), strict=True)]
    if model.constant is None:  # A test with no covariates lists it even so.
        rows = [row for row in rows if row.kind != "constant"]
    constant = next((row for row in rows if row.kind == "constant"), None)
    own = _Row(
        extra.describe(), extra.kind, (), constant_evidence(np.array(t)).item(), pvalue_of(t)
    )
    listed = found = sorted((row for row in rows if row.finding), key=lambda row: row.finding)
    if pvalue <= level:
        listed = _findings(found, own, constant, extra, pvalue_of, level)
    if listed != found:
        pictures = [report["_departure"], *report.get("_later_departures", ())]
        shown = dict(zip(found, pictures, strict=False)) | {own: of_estimates(extra.picture())}
        first, *later = (shown.get(row, pictures[0]) for row in listed)
        report |= {"_departure": first, "_later_departures": tuple(later)}
        report["advice"] = model.advise([row.kind for row in listed], diagnosis.change)
    if own in listed:
        report |= _effect_size(report, listed, own, share_of_mean(extra.terms, model.units))
    report["_components"] = _table([*rows, own], listed)
    return diagnosis._replace(fields=report)


def _findings(
    found: list[_Row],
    own: _Row,
    constant: _Row | None,
    extra: ExtraParameter,
    pvalue_of: Callable[[float], float],
    level: float,
) -> list[_Row]:
    """Return the findings in order, given those that were `found` without the extra parameter."""
    stronger = [row for row in found if row.statistic > own.statistic]
    if own.pvalue > level and stronger and constant not in found:
        return found
    gains = extra.gains() if constant else None
    if constant is None or gains is None:
        return found if constant in stronger else [*stronger, own]
    pair = _tell_apart(constant, own, gains, pvalue_of, level)
    if pair == [constant] and constant in found:
        return found
    return pair + [row for row in (found if constant in pair else stronger) if row is not constant]


def _tell_apart(
    constant: _Row, own: _Row, gains: Gains, pvalue_of: Callable[[float], float], level: float
) -> list[_Row]:
    """Return the one with the larger gain, and the other too if it is significant beside that.

    Either makes the other's score test significant, so they share the smaller p-value.
    """
    first, second = (own, constant) if gains.extra > gains.constant else (constant, own)
    first.pvalue = min(first.pvalue, second.pvalue)
    further = max(gains.both - max(gains.extra, gains.constant), 0)
    beside = max(pvalue_of(np.sqrt(further)), first.pvalue)
    if beside > level:
        return [first]
    second.pvalue = beside
    return [first, second]


def _effect_size(
    report: dict[str, Any], listed: list[_Row], own: _Row, alone: tuple[float, tuple[float, float]]
) -> dict[str, Any]:
    """Give the extra parameter the share that it has `alone`, in its own scores.

    Beside the constant, which has been credited with the same departure, it takes from that share.
    """
    own.share, interval = alone
    for row in listed:
        if row.kind == "constant" and row.share:
            own.share *= row.share / (row.share + own.share)
            row.share -= own.share
    total = sum(row.share for row in listed)
    if len(listed) > 1:
        shift = total - report["effect_size"]
        low, high = np.clip(np.add(report["effect_interval"], shift), 0, 1).tolist()
        interval = low, high
    return {"effect_size": min(total, 1.0), "effect_interval": interval}


def _table(rows: list[_Row], listed: list[_Row]) -> dict[str, Any]:
    """Return the columns again. No component may seem stronger than the first finding."""
    for row in rows:
        row.finding = listed.index(row) + 1 if row in listed else 0
        row.share *= row in listed
        row.pvalue = max(row.pvalue, listed[0].pvalue) if listed else row.pvalue
    rows.sort(key=lambda row: (row.pvalue, row.finding or np.inf, -round(row.statistic, 9)))
    return {name: [getattr(row, name) for row in rows] for name in _COLUMNS}
