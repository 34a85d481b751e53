"""The tests of a study: their labels, and how each is called."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pywrtest._checks import warn
from pywrtest._compare import TESTS
from pywrtest.simulation._design import Label


@dataclass(frozen=True)
class StudyTest:
    """A test with every option bound but `rng`."""

    call: partial
    takes_rng: bool


def resolve_tests(tests: Any, n_boot: int | None) -> dict[str, StudyTest]:
    """Every accepted form of `tests`, as a dictionary by label."""
    if isinstance(tests, Mapping):
        calls = [(label, _as_partial(test)) for label, test in tests.items()]
    else:
        several = isinstance(tests, Iterable) and not isinstance(tests, str)
        calls = [(_label(call), call) for call in map(_as_partial, tests if several else [tests])]
    if not calls:
        raise ValueError("tests is empty; give at least one.")
    resolved: dict[str, StudyTest] = {}
    for label, call in calls:
        if not isinstance(label, str):
            raise TypeError(f"A test's label must be a string, not {label!r}.")
        if label in resolved:
            raise ValueError(f"Two tests are labelled {label!r}; pass a dict of label: test.")
        resolved[label] = _bind(label, call, n_boot)
    if n_boot is not None and not any("n_boot" in _open_options(call) for _, call in calls):
        warn("n_boot has no effect: no test here leaves it open.")
    return resolved


def _as_partial(test: Any) -> partial:
    if isinstance(test, str):
        if test not in TESTS:
            raise ValueError(f"Unknown test {test!r}; choose from {', '.join(TESTS)}.")
        return partial(TESTS[test])
    if not callable(test):
        raise TypeError(f"A test is a short name or a function, not {type(test).__name__}.")
    return partial(test)


def _short_name(function: Callable[..., Any]) -> str | None:
    return next((name for name, test in TESTS.items() if test is function), None)


def _label(call: partial) -> str:
    name = _short_name(call.func) or getattr(call.func, "__name__", type(call.func).__name__)
    # The repr of anything but a scalar may be long, or hold an address that would alter the seed.
    options = ", ".join(
        f"{key}={value!r}" if isinstance(value, Label | None) else f"{key}=..."
        for key, value in sorted(call.keywords.items())
    )
    return f"{name}({options})" if options else str(name)


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # compiled functions may have none
        return None


def _open_options(call: partial) -> set[str]:
    signature = _signature(call.func)
    return set(signature.parameters) - set(call.keywords) if signature else set()


def _bind(label: str, call: partial, n_boot: int | None) -> StudyTest:
    if "rng" in call.keywords:
        raise ValueError(
            f"Test {label!r} fixes rng, so its replications would not be independent. "
            "Give rng to run_study instead."
        )
    offered: dict[str, Any] = {} if n_boot is None else {"n_boot": n_boot}
    if _short_name(call.func):
        offered |= {"n_jobs": 1, "progress": False}
    options = _open_options(call)
    bound = partial(call, **{key: value for key, value in offered.items() if key in options})
    test = StudyTest(bound, takes_rng="rng" in options)
    _check_arguments(label, test)
    return test


def _check_arguments(label: str, test: StudyTest) -> None:
    """A misspelt option should stop the study now, not fail every replication."""
    signature = _signature(test.call.func)
    if signature is None:
        return
    rng = {"rng": None} if test.takes_rng else {}
    try:
        signature.bind(*test.call.args, "model", **test.call.keywords, **rng)
    except TypeError as error:
        raise TypeError(f"Test {label!r} cannot be called as test(model): {error}.") from None
