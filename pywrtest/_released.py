"""Modules of version 0.1.0 that have moved. Pickles name them, so the names must still import."""

import sys
from importlib import import_module

_MOVED = {
    "models._model": "inputs._model",
    "models._nonlinear_mean": "models._curve",
    "procedures": "_compare",
    "procedures._compare": "_compare",
    "procedures._spec": "spec._test",
    **{f"procedures._{name}": f"paper._{name}" for name in ("cvm", "tcvm")},
    **{f"procedures._{name}": f"rivals._{name}" for name in ("zheng", "pcvm", "dcov")},
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"pywrtest.{old}"] = import_module(f"pywrtest.{new}")
    vars(sys.modules["pywrtest"])["procedures"] = sys.modules["pywrtest.procedures"]
