"""Names that earlier releases wrote into pickles, and that must therefore still import."""

import sys
from importlib import import_module

_MOVED_MODULES = {
    # These moved after version 0.1.0.
    "models._model": "inputs._model",
    "models._nonlinear_mean": "models.nonlinear._curve",
    "procedures": "_compare",
    "procedures._compare": "_compare",
    "procedures._spec": "adaptive._spec",
    **{f"procedures._{name}": f"paper._{name}" for name in ("cvm", "tcvm")},
    **{f"procedures._{name}": f"rivals._{name}" for name in ("zheng", "pcvm", "dcov")},
    # These moved after version 0.2.0.
    "inputs._arrays": "inputs.fitting._arrays",
    "inputs._curves": "inputs.fitting._nonlinear",
    "inputs._lasso": "inputs.fitting._lasso",
    "models._curve": "models.nonlinear._curve",
    "models._dependence": "models.dependence._structure",
    "models._family": "models.families._family",
    "models._selection": "models.lasso._selection",
    "spec": "adaptive",
    "spec._test": "adaptive._spec",
}
# The module, the old name and the new name.
_RENAMED_CLASSES = [("inputs._model", "Word", "FitMetadata")]


def keep_old_paths() -> None:
    """Make each old name an alias of the present one."""
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"pywrtest.{old}"] = import_module(f"pywrtest.{new}")
    vars(sys.modules["pywrtest"])["procedures"] = sys.modules["pywrtest.procedures"]
    for module, old, new in _RENAMED_CLASSES:
        names = vars(import_module(f"pywrtest.{module}"))
        names[old] = names[new]
