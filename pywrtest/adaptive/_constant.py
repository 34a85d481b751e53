"""The default test of a model in which only the constant function is left to test.

That is a missing intercept in `y ~ 0 + b` for a 0/1 variable b, or overdispersion in counts that
have no covariates. There is no search, so the statistic is that function's evidence alone, with
that of any extra parameter.
"""

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.diagnosis._extra import with_extra_parameter
from pywrtest.adaptive.diagnosis._report import diagnose_constant
from pywrtest.adaptive.impact._effects import measure_impact
from pywrtest.adaptive.impact._gaps import with_gaps
from pywrtest.adaptive.statistic._combination import with_extra
from pywrtest.adaptive.statistic._evidence import constant_evidence
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreBatch
from pywrtest.resampling._bootstrap import Bootstrap, bootstrap_pvalue
from pywrtest.results._result import SpecResult


def run_constant_test(
    problem: Problem, bootstrap: Bootstrap, level: float, with_impact: bool
) -> tuple[SpecResult, Change | None]:
    """Return the result, and the change to suggest, for a model with a `constant` or an `extra`."""
    model = problem.model
    constant = np.zeros(model.n) if model.constant is None else model.constant
    summer = Summer(constant[None], model.units.clusters)

    def t_statistics(batch: ScoreBatch) -> Array:
        return summer(batch.scores, batch.spreads).standardised()[0]

    def evidence(batch: ScoreBatch) -> Array:
        """Return the total log evidence and the largest, as two columns."""
        total = largest = constant_evidence(t_statistics(batch))
        if batch.extra is not None:
            largest = np.maximum(total, constant_evidence(batch.extra))
            total = with_extra(total, batch.extra)
        return np.column_stack([total, largest])

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, None]:
        return evidence(model.resample(generator, size)), None

    data, draws = model.observed(), bootstrap.run(replicate, model.n)
    observed, maxima = t_statistics(data), draws.values[:, 1]
    calibration = draws.calibrate(evidence(data)[0, 0])
    pvalue, of_constant = calibration["pvalue"], constant_evidence(observed).item()
    label, change = model.describe_constant(observed.item())
    diagnosis = diagnose_constant(
        problem,
        Component(label, "constant"),
        change,
        of_constant,
        max(float(bootstrap_pvalue(of_constant, maxima)), pvalue),
        pvalue <= level,
    )
    if data.extra is not None:
        diagnosis = with_extra_parameter(diagnosis, model, data.extra.item(), maxima, pvalue, level)
    needs_impact = with_impact and calibration["pvalue"] <= level
    result = SpecResult(
        method=f"Adaptive specification test of the {model.subject or model.target}",
        statistic_name="S",
        variant="; ".join([model.bootstrap_name, *model.adjustments]),
        not_searched=problem.summary.not_searched,
        _impact=measure_impact(problem, diagnosis) if needs_impact else None,
        **calibration,
        **diagnosis.fields,
        **problem.summary.result_fields(model),
    )
    return with_gaps(result, problem, diagnosis, with_impact), diagnosis.change
