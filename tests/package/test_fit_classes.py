"""The table of fits in the manual lists exactly the classes that the code takes."""

import re
from collections import defaultdict

from r_hosts import ROOT

from pywrtest.inputs import _validation
from pywrtest.inputs.adapters import _lifelines, _linearmodels, _pyfixest, _sklearn, _sksurv
from pywrtest.inputs.adapters.statsmodels import _fits as _statsmodels


def listed(language):
    """Return the classes in the table, for each library."""
    page = (ROOT / "docs/fits.md").read_text(encoding="utf-8")
    classes = defaultdict(set)
    for library, cell in re.findall(rf"(?m)^\| {language} \| ([^|]*) \| ([^|]*) \|", page):
        classes[library].update(re.findall(r"`([^`]*)`", cell))
    return dict(classes)


def test_the_table_lists_the_python_classes():
    # pyfixest names a fit after its function and family, and an event study after its estimator.
    functions = {method.split("-")[0] for method in _pyfixest._METHODS}
    taken = {
        "statsmodels": set(_statsmodels.CLASSES),
        "pyfixest": {name if name.startswith("fe") else "event_study" for name in functions},
        "linearmodels": {name for name in _linearmodels.CLASSES if not name.startswith("_")},
        "scikit-learn": set(_sklearn.CLASSES),
        "lifelines": set(_lifelines.FAMILIES),
        "scikit-survival": set(_sksurv.CLASSES),
    }
    assert listed("Python") == taken
    modules = {*_validation._ADAPTERS, *_validation._WITH_DATA} - {"rpy2", "sklearn", "sksurv"}
    assert set(taken) == modules | {"scikit-learn", "scikit-survival"}


def test_the_table_lists_the_r_classes():
    code = "\n".join(path.read_text(encoding="utf-8") for path in (ROOT / "rwrapper/R").glob("*.R"))
    choices = re.search(r"(?s)\nreader_of <- .*?switch\(kind,(.*?)\n}", code)[1]
    # A class with no value falls through to the next. One that is refused calls a function.
    taken = set(re.findall(r'(?m)^ +"?([\w.]+)[\w. ]*"? = (?:read_\w+)?,$', choices))
    sparse = re.search(r"is_sparse_model <- .*c\((.*?)\)", code)[1]
    taken |= set(re.findall(r'"([^"]*)"', sparse)) - {"wrtest_lasso"}
    taken |= set(re.findall(r'"([^"]*)"', re.search(r"has_stand_in <- .*c\((.*?)\)", code)[1]))
    assert set().union(*listed("R").values()) == taken
