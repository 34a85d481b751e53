"""Checking the times and events of a survival model, wherever they come from."""

import numpy as np

from pywrtest._types import Array, Mask
from pywrtest.models._groups import Groups
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.survival._cox import Cox
from pywrtest.models.survival._laws import DISTRIBUTIONS
from pywrtest.models.survival._parametric import Censored

MULTI_STATE = (
    "Multi-state and competing-risks models cannot be tested. Test one cause at a time, with the "
    "other events taken as censored."
)


def read_events(values: Array) -> Mask:
    """Return which rows have an event. It is coded 1 among 0 and 1, or 2 among 1 and 2."""
    if np.isin(values, (0, 1)).all():
        return np.asarray(values == 1)
    if np.isin(values, (1, 2)).all():
        return np.asarray(values == 2)
    found = ", ".join(f"{value:g}" for value in np.unique(values)[:5])
    raise ValueError(
        f"The event must be coded 0/1, 1/2 or false/true, and it has the values {found}. Say "
        f"which is the event, as in Surv(time, status == 2). {MULTI_STATE}"
    )


def cox_likelihood(
    start: Array | None,
    stop: Array,
    failed: Mask,
    strata: tuple[Groups, ...] = (),
    *,
    efron: bool = True,
    has_time_terms: bool = False,
) -> Cox:
    """Check the times of a Cox model. With a `start` they may be on any scale, such as a date."""
    _check_finite(stop)
    if start is None:
        _check_not_negative(stop)
    else:
        _check_order(start, stop)
    return Cox(start, stop, failed, strata, efron, has_time_terms)


def censored_likelihood(
    low: Array,
    high: Array,
    family: str,
    entry: Array | None = None,
    strata: tuple[Groups, ...] = (),
    scale: float | None = None,
) -> Censored:
    """Check the intervals of a censored regression. An open end is infinite."""
    if count := int(np.sum(low > high)):
        raise ValueError(
            f"The interval ends before it starts in {count:,} rows. Correct them, or swap the "
            "two columns."
        )
    model = Censored(low, high, family, entry, strata, scale)
    _check_finite(model.response)
    if DISTRIBUTIONS[family].is_logged:
        _check_not_negative(np.where(np.isfinite(low), low, high))
        if count := int(np.sum(high == 0)):
            raise ValueError(
                f"The time is zero in {count:,} rows, and a {model.description} is one of its "
                "logarithm. Drop those rows, or take them as censored before the first time."
            )
    if entry is not None:
        _check_order(entry, model.response)
    return model


def bounds_of(times: Array, failed: Mask, censoring: str) -> tuple[Array, Array]:
    """Return the intervals of responses that are censored on the "left" or on the "right"."""
    if censoring == "left":
        return np.where(failed, times, -np.inf), times
    return times, np.where(failed, times, np.inf)


def surv_likelihood(
    columns: list[Array],
    kind: str,
    family: str,
    strata: tuple[Groups, ...],
    scale: float | None = None,
    **options: bool,
) -> Likelihood:
    """Read the arguments of R's Surv(), whose `type` is `kind`. `options` are for a Cox model."""
    if kind.startswith("interval"):
        return censored_likelihood(*_intervals(*columns), family, None, strata, scale)
    start = columns[0] if kind == "counting" else None
    times, *event = columns[start is not None :]
    failed = read_events(event[0]) if event else np.ones(len(times), dtype=bool)
    if family == "cox":
        return cox_likelihood(start, times, failed, strata, **options)
    return censored_likelihood(*bounds_of(times, failed, kind), family, start, strata, scale)


def _intervals(first: Array, second: Array, codes: Array | None = None) -> tuple[Array, Array]:
    """Return the ends. The `codes` 0 to 3 mean right censored, exact, left censored, or between."""
    if codes is None:
        return np.where(np.isnan(first), -np.inf, first), np.where(np.isnan(second), np.inf, second)
    if not np.isin(codes, (0, 1, 2, 3)).all():
        raise ValueError(
            'With type="interval" the event must be coded 0, 1, 2 or 3, as it is in R.'
        )
    high = np.select([codes == 0, codes == 3], [np.inf, second], first)
    return np.where(codes == 2, -np.inf, first), high


def _check_finite(times: Array) -> None:
    if count := int(np.sum(~np.isfinite(times))):
        raise ValueError(
            f"The time is infinite or missing in {count:,} rows. Give the time at which each was "
            "censored, or drop them."
        )


def _check_not_negative(times: Array) -> None:
    if count := int(np.sum(times < 0)):
        raise ValueError(
            f"The time is negative in {count:,} rows, such as {times.min():g}. Correct or drop "
            "them; a survival time is counted from the start of follow-up."
        )


def _check_order(start: Array, stop: Array) -> None:
    if count := int(np.sum(~(start < stop))):
        raise ValueError(
            f"The stop time is not after the start time in {count:,} rows. Correct or drop them; "
            "the order is Surv(start, stop, event)."
        )
