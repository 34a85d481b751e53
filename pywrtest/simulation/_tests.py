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
    """A test with every option bound except `rng`, and whether it has that parameter."""

    call: partial
    takes_rng: bool


def resolve_tests(tests: Any, n_boot: int | None) -> dict[str, StudyTest]:
    """Convert any accepted form of `tests` to a dictionary whose keys are their labels."""
    if isinstance(tests, Mapping):
        calls = [(label, _as_partial(test)) for label, test in tests.items()]
    else:
        several = isinstance(tests, Iterable) and not isinstance(tests, str)
        given = tests if several else [tests]
        calls = [(_label(call), call) for call in map(_as_partial, given)]
    if not calls:
        raise ValueError("tests is empty; give at least one.")
    resolved: dict[str, StudyTest] = {}
    for label, call in calls:
        if not isinstance(label, str):
            raise TypeError(f"A test's label must be a string, not {label!r}.")
        if label in resolved:
            raise ValueError(f"Two tests are labelled {label!r}; pass a dict of label: test.")
        resolved[label] = _bind(label, call, n_boot)
    if n_boot is not None and not any("n_boot" in _unbound_options(call) for _, call in calls):
        warn(
            "n_boot has no effect: every test here either lacks that option or has already set it."
        )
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
    """Return the short name of a built-in test, or None for any other function."""
    return next((name for name, test in TESTS.items() if test is function), None)


def _label(call: partial) -> str:
    """Return a test's default label: its name, followed by any options that are bound."""
    name = _short_name(call.func) or getattr(call.func, "__name__", type(call.func).__name__)
    # The repr of anything but a scalar may be long, or contain an address that changes the seed.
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


def _unbound_options(call: partial) -> set[str]:
    """Return the names of the parameters that `call` has not bound by keyword."""
    signature = _signature(call.func)
    return set(signature.parameters) - set(call.keywords) if signature else set()


def _bind(label: str, call: partial, n_boot: int | None) -> StudyTest:
    """Bind `n_boot` if the test leaves it unset, and keep a built-in test on one silent thread."""
    if "rng" in call.keywords:
        raise ValueError(
            f"Test {label!r} fixes rng, so its replications would not be independent. "
            "Give rng to run_study instead."
        )
    offered: dict[str, Any] = {} if n_boot is None else {"n_boot": n_boot}
    if _short_name(call.func):
        offered |= {"n_jobs": 1, "progress": False}
    options = _unbound_options(call)
    bound = partial(call, **{key: value for key, value in offered.items() if key in options})
    test = StudyTest(bound, takes_rng="rng" in options)
    _check_arguments(label, test)
    return test


def _check_arguments(label: str, test: StudyTest) -> None:
    """Check that the test can be called with a model.

    A misspelt option should stop the study at once, instead of failing in every replication.
    """
    signature = _signature(test.call.func)
    if signature is None:
        return
    rng = {"rng": None} if test.takes_rng else {}
    try:
        signature.bind(*test.call.args, "model", **test.call.keywords, **rng)
    except TypeError as error:
        raise TypeError(f"Test {label!r} cannot be called as test(model): {error}.") from None
