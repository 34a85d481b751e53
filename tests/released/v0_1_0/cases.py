"""Calls whose outcome under version 0.1.0 is kept in this folder. Only public names are used."""

import inspect
import sys
from functools import partial

import numpy as np
import pandas as pd

import pywrtest as wr
from pywrtest import compare_tests, cvm_test, linear_model, nonlinear_model, rbridge, simulation
from pywrtest.simulation import Design, paper_design

PYTHON = "{}.{}".format(*sys.version_info)


def signatures():
    """The parameters of each public function, and the attributes of each public class."""
    found = {}
    for module in (wr, simulation, rbridge):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(item):
                names = [*dir(item), *getattr(item, "__dataclass_fields__", ())]
                found[path] = sorted({name for name in names if not name.startswith("_")})
                if hasattr(item, "plot"):
                    found[f"{path}.plot"] = _parameters(item.plot)
            if not inspect.isclass(item) or item is Design:
                found[f"{path}()"] = _parameters(item)
    return found


def _parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in listed]


def frame(n=120):
    rng = np.random.RandomState(0)  # its stream never changes
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.lognormal(size=n), "u": rng.rand(n)})
    data["g"], data["k"] = rng.choice(list("pqr"), n), rng.randint(0, 4, n)
    noise = (0.5 + data.u) * rng.normal(size=n)
    return data.assign(y=8 + data.a + 0.3 * data.b + 2 / np.sqrt(n) * data.a**2 + noise)


def curve(X, beta):
    return beta[0] * np.exp(X @ beta[1:])


def slopes(X, beta):
    return np.exp(X @ beta[1:])[:, None] * np.column_stack([np.ones(len(X)), beta[0] * X])


def models():
    d = frame()
    X = d[["a", "u"]].to_numpy()
    return {
        "plain": ("y ~ a + b + u", d),
        "factor": ("y ~ a * g + np.log(b)", d.assign(a=d.a.mask(d.index == 3))),
        "ties": ("y ~ k + g", d.assign(y=d.y.round())),
        "no intercept": (linear_model(d[["a", "b"]], d.y - 8, intercept=False),),
        "weights": (linear_model(d[["a", "b"]], d.y, weights=d.k, offset=d.u),),
        "nonlinear": (nonlinear_model(curve, X, d.y, start=[8, 0, 0], jacobian=slopes),),
    }


def calls():
    """A seeded call for each label."""
    fits, tests = models(), ["spec", "cvm", "tcvm", "zheng", "pcvm", "dcov"]
    fits["10,000 rows"] = ("y ~ a + b + g", frame(10_000))
    varied = [{"variance": "~ u"}, {"variance": "power"}, {"covariates": "~ a + k + g"}]
    listed = [(model, test, {}) for model in models() for test in tests]
    listed += [("plain", test, options) for test in tests for options in varied]
    listed += [(m, t, {"target": "variance"}) for m in ("plain", "weights") for t in tests[:3]]
    listed += [("10,000 rows", test, {}) for test in tests[:3]]
    listed += [
        ("plain", "spec", {"errors": "iid"}),
        ("plain", "spec", {"target": "variance", "variance": "~ u"}),
        ("plain", "cvm", {"bootstrap": "residual", "reestimate": "directions", "dimension": 2}),
        ("plain", "cvm", {"basis": "~ I(a**2) + a:b"}),
        ("plain", "tcvm", {"weight": "~ I(a**2)", "bandwidth": 0.7}),
        ("plain", "zheng", {"bandwidth": 0.7}),
    ]
    return {
        f"{test}, {model}, {options}": partial(
            getattr(wr, f"{test}_test"),
            *fits[model],
            **options,
            **({} if test == "tcvm" else {"n_boot": 199, "rng": 1}),
        )
        for model, test, options in listed
    }


def numbers(result):
    draws = [] if result.null_distribution is None else result.null_distribution[[0, -1]]
    return [result.statistic, result.pvalue, *draws, getattr(result, "effect_size", 0)]


def stored():
    """What a user might have pickled."""
    fits = models()
    return {
        "spec": wr.spec_test(*fits["factor"], n_boot=39, rng=1),
        "cvm": wr.cvm_test(*fits["ties"], n_boot=19, rng=1),
        "zheng": wr.zheng_test(*fits["plain"], n_boot=19, rng=1),
        "linear": fits["weights"][0],
        "nonlinear": fits["nonlinear"][0],
        "design": paper_design("H12", n=40, p=2),
        "tests": [getattr(wr, name) for name in wr.__all__ if name.endswith(("_test", "_tests"))],
    }


def own_linear(rng):
    X = rng.normal(size=(40, 2))
    return linear_model(X, X[:, 0] ** 2 + rng.normal(size=40))


def own_nonlinear(rng):
    X = rng.uniform(size=(40, 1))
    return nonlinear_model(curve, X, np.exp(X[:, 0]) + 0.1 * rng.normal(size=40), start=[1, 1])


def around(model, rng):
    return model.covariates, model.fitted + rng.normal(size=model.nobs)


def by_name(model, rng):
    return cvm_test(model, n_boot=19, rng=rng)


def by_module(model):
    return wr.tcvm_test(model)


def by_table(model, rng):
    return compare_tests(model, tests="zheng", n_boot=19, rng=rng).pvalue[0]


def studies():
    """The arguments of `run_study`: with built-in parts alone, and with a user's own."""
    shared = {"n_rep": 4, "level": [0.1, 0.3, 0.5, 0.7, 0.9], "rng": 1}
    held = linear_model(np.arange(30.0), np.arange(30.0))
    # Estimates differ in their last digit between machines, and a digest would see that.
    vars(held).update(params=np.array([0.0, 1]), fitted=np.arange(30.0), residuals=np.zeros(30))
    return {
        "built-in": {
            "designs": [paper_design("H12", n=40, p=2, a=a) for a in (0, 0.5)],
            "tests": [
                "spec",
                "cvm",
                "tcvm",
                "zheng",
                "pcvm",
                "dcov",
                partial(cvm_test, dimension=1),
            ],
            "n_boot": 19,
            **shared,
        },
        "own": {
            "designs": [own_linear, own_nonlinear, Design("held", partial(around, held))],
            "tests": [by_name, by_module, by_table],
            **shared,
        },
    }
