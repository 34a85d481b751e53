"""A digest of what a callable computes that is the same in every process.

A pickle will not do: it holds only the name of an importable function, and its bytes depend on
the order of sets and on which objects happen to be shared.
"""

import dis
import hashlib
import logging
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from datetime import date
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pywrtest.results._result import Result

T = TypeVar("T")

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_SCALARS = (type(None), Number, str, bytes, range, slice, date, Enum, PurePath, np.generic)
# A logger leads to every other logger, and which exist depends on what was imported.
_OPAQUE = (logging.Logger,)
# Bounds the walk through objects that hold other objects.
_MAX_DEPTH = 12
_PUBLIC_MODULES = ("pywrtest", "pywrtest.simulation", "pywrtest.rbridge")
# A public function counts by its name, wherever it is defined. Stored digests of these also hold
# the module in which each was first released, so the entries stay as they are when one moves.
_FIRST_MODULES = {
    "linear_model": "pywrtest.models._linear",
    "generalized_linear_model": "pywrtest.inputs._arrays",
    "nonlinear_model": "pywrtest.models._nonlinear",
    "compare_tests": "pywrtest.procedures._compare",
    "paper_design": "pywrtest.simulation._paper",
    "paper_designs": "pywrtest.simulation._paper",
    "paper_tables": "pywrtest.simulation._paper",
    "plot_power": "pywrtest.simulation._plot",
    "run_study": "pywrtest.simulation._study",
    "connect": "pywrtest.rbridge._rpy2",
    "reference_tests": "pywrtest.rbridge._rpy2",
}
# Likewise a result counts by the fields that it had in version 0.1.0.
_FIRST_FIELDS = {
    *("statistic", "pvalue", "method", "statistic_name", "variant", "target", "model"),
    *("null_hypothesis", "alternative", "nobs", "n_dropped", "params", "param_names", "theta"),
    *("theta_names", "aliased", "null_distribution", "n_boot", "n_failed", "dimension"),
    *("bandwidth", "effect_size"),
}
# The module and the name under which each private function or class is in stored digests.
_FIRST_NAMES: dict[Any, tuple[str, str]] = {}


def digested_as(module: str, name: str) -> Callable[[T], T]:
    """Fix the digest of a private function or class that designs hold, so that it may move."""

    def register(item: T) -> T:
        _FIRST_NAMES[item] = (module, name)
        return item

    return register


def fingerprint(value: Any, parents: tuple[int, ...] = ()) -> str:
    """Digest a callable's code, bound arguments, and the variables and functions it refers to."""
    if isinstance(value, _SCALARS):
        text = repr(value.item() if isinstance(value, np.generic) else value)
    elif isinstance(value, _OPAQUE) or id(value) in parents or len(parents) > _MAX_DEPTH:
        text = "..."
    else:
        digests = [fingerprint(part, (*parents, id(value))) for part in _parts(value)]
        text = " ".join(sorted(digests) if isinstance(value, set | frozenset) else digests)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def reaches(value: Any, names: Collection[str], parents: tuple[int, ...] = ()) -> bool:
    """Whether the digest of `value` takes in one of the public functions that have these names."""
    if isinstance(value, _SCALARS + _OPAQUE) or id(value) in parents or len(parents) > _MAX_DEPTH:
        return False
    found = isinstance(value, FunctionType) and _is_public(value) and value.__name__ in names
    return found or any(reaches(part, names, (*parents, id(value))) for part in _parts(value))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return [
            set(map(fingerprint, value)),
            *(value[key] for key in sorted(value, key=fingerprint)),
        ]
    if isinstance(value, pd.DataFrame | pd.Series):
        return [[np.asarray(axis) for axis in value.axes], value.to_numpy()]
    if isinstance(value, np.ndarray | pd.Index):
        value = np.asarray(value)
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [value.shape, value.dtype.str, content]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, type(value.__self__), _state(value.__self__, private=True)]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, type):
        name = _FIRST_NAMES[value][1] if value in _FIRST_NAMES else value.__name__
        return [name, *map(_own_methods, value.__mro__)]
    if isinstance(value, ModuleType | BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    return [type(value), _state(value, private=callable(value))]


def _own_methods(cls: type) -> dict[str, FunctionType]:
    return {
        name: method
        for name, method in vars(cls).items()
        if isinstance(method, FunctionType)
        and (name in ("__call__", "__init__") or not name.startswith("__"))
        and not _is_installed(method)
    }


def _is_installed(function: FunctionType) -> bool:
    """Such a function counts by name: its module's variables are caches, not settings."""
    return _is_ours(function) or function.__code__.co_filename.startswith(_LIBRARY_FOLDERS)


def _is_public(function: FunctionType) -> bool:
    modules = map(sys.modules.get, _PUBLIC_MODULES)
    return any(getattr(module, function.__name__, None) is function for module in modules)


def _is_ours(function: FunctionType) -> bool:
    return str(function.__globals__.get("__name__")).startswith("pywrtest.")


def _state(value: Any, *, private: bool) -> dict[str, Any]:
    """An object's attributes. In a mere holder of data the private ones are mostly caches."""
    slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
    state = {**slots, **getattr(value, "__dict__", {})}
    return {
        name: item
        for name, item in state.items()
        if (private or not name.startswith("_"))
        and not (isinstance(value, Result) and name not in _FIRST_FIELDS)
        and not isinstance(getattr(type(value), name, None), cached_property)
    }


def _function_parts(function: FunctionType) -> list[Any]:
    if _is_public(function):  # What it may enclose is the changing state of the BLAS limit.
        name = function.__name__
        return [_FIRST_MODULES[name], name, []] if name in _FIRST_MODULES else [name]
    enclosed = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            enclosed.append(cell.cell_contents)
    code, namespace = function.__code__, function.__globals__
    if _is_installed(function):
        return [*_FIRST_NAMES.get(function, (function.__module__, function.__qualname__)), enclosed]
    used = {name: namespace[name] for name in _global_names(code) if name in namespace}
    return [code, function.__defaults__, function.__kwdefaults__, enclosed, used]


def _global_names(code: CodeType) -> Iterator[str]:
    # co_names also lists attributes, and `model.residuals` does not use a global `residuals`.
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
