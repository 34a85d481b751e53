"""Calls whose outcome under version 0.2.0 is kept in this folder. Only public names are used.

The checkpoints hold digests of the bytecode of the functions from `own_generalized` on, so those
must not be edited.
"""

import gzip
import pickle
from functools import cache, partial
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf
from released.v0_1_0 import cases as earlier
from released.v0_1_0.cases import curve, slopes
from scipy import sparse

import pywrtest as wr
from pywrtest import (
    compare_tests,
    cvm_test,
    dcov_test,
    generalized_linear_model,
    lasso_model,
    linear_model,
    nonlinear_model,
    pcvm_test,
    rbridge,
    simulation,
    spec_test,
    suggest_model,
    tcvm_test,
    zheng_test,
)
from pywrtest.rbridge import connect, reference_tests
from pywrtest.simulation import (
    Design,
    paper_design,
    paper_designs,
    paper_tables,
    plot_power,
    run_study,
)

HERE = Path(__file__).parent
PYTHON = earlier.PYTHON
signatures = earlier.signatures
SEEDED = {"n_boot": 39, "rng": 1}


def public():
    """Every public function and class, by its public path."""
    modules = (wr, simulation, rbridge)
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def calls():
    """A seeded call of the paper's tests or a rival for each label: those of 0.1.0, and more."""
    fits = earlier.models() | {"400 rows": ("y ~ a + b + u", earlier.frame(400))}
    of_variance = {"target": "variance"}
    shared = [
        ("plain", {"as_printed": True}),
        ("nonlinear", {"as_printed": True}),
        ("plain", {"dimension": 2}),
        ("400 rows", {}),
        ("400 rows", {"weight": "~ I(a**2)"}),
        *((model, of_variance) for model in ("factor", "nonlinear", "400 rows")),
        ("plain", of_variance | {"variance": "~ u"}),
        ("plain", of_variance | {"variance": "power"}),
        ("plain", of_variance | {"basis": "~ u + I(u**2)"}),
        ("plain", of_variance | {"weight": "~ u"}),
    ]
    listed = [(model, test, options) for model, options in shared for test in ("cvm", "tcvm")]
    listed += [
        ("plain", "cvm", {"reestimate": "coefficients"}),
        ("plain", "cvm", of_variance | {"bootstrap": "residual"}),
        ("plain", "tcvm", of_variance | {"bandwidth": 0.7}),
        ("plain", "zheng", {"kernel": "quartic"}),
        *(("400 rows", test, {}) for test in ("zheng", "pcvm", "dcov")),
    ]
    found = {label: call for label, call in earlier.calls().items() if not label.startswith("spec")}
    for model, test, options in listed:
        draws = {} if test == "tcvm" else {"n_boot": 199, "rng": 1}
        call = partial(getattr(wr, f"{test}_test"), *fits[model], **options, **draws)
        found[f"{test}, {model}, {options}"] = call
    return found


def numbers(result):
    """The statistic and the p-value; then the first, the last and the mean of any draws."""
    draws = result.null_distribution
    summary = [] if draws is None else [draws[0], draws[-1], draws.mean()]
    return [result.statistic, result.pvalue, *summary]


def frame(n=80):
    """The data of 0.1.0 with twenty groups, and with a response for each kind of model."""
    data, rng = earlier.frame(n), np.random.RandomState(1)
    data["unit"] = np.arange(n) // 4
    return data.assign(
        grouped=data.y + 2 * rng.normal(size=n // 4)[data.unit],
        bent=data.y + 1.5 * data.a**2,
        split=data.y + 3 * data.a * (data.g == "p"),
        event=1.0 * (rng.rand(n) < 1 / (1 + np.exp(-2 * data.a))),
        count=rng.poisson(np.exp(1.5 + 0.5 * data.a) * rng.gamma(2, 0.5, n)),
    )


def wide(n=60, p=70):
    rng = np.random.RandomState(2)
    X = rng.normal(size=(n, p)) * (rng.rand(n, p) < np.where(np.arange(p) < 3, 1, 0.3))
    return X, 3 * X[:, 0] - 2 * X[:, 1] + X[:, 2] ** 2 + 0.5 * rng.normal(size=n)


def models():
    """A function that makes each kind of model afresh.

    A foreign fit is stored as the `Model` that it is turned into. The "implicit" models are stored
    with the form of basis that only very many rows would otherwise get.
    """
    d, (W, y) = frame(), wide()
    X, glm = d[["a", "u"]], generalized_linear_model
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": d.unit}}
    return {
        "linear": lambda: linear_model(d[["a", "b", "g"]].assign(twice=2 * d.a), d.y),
        "weighted": lambda: linear_model(X, d.y, weights=d.k, offset=d.b),
        "absorbed": lambda: linear_model(X, d.grouped, absorb=d[["unit"]]),
        "absorbed twice": lambda: linear_model(X, d.grouped, absorb=d[["unit", "g"]]),
        "binomial": lambda: glm(X, d.event, family="binomial"),
        "probit": lambda: glm(X, d.event, family="binomial", link="probit", frequencies=d.k),
        "poisson": lambda: glm(X, d["count"], family="poisson", exposure=1 + d.u),
        "poisson absorbed": lambda: glm(X, d["count"], family="poisson", absorb=d[["unit"]]),
        "negative binomial": lambda: glm(X, d["count"], family="negative_binomial"),
        "gamma": lambda: glm(X, d.y, family="gamma", link="log"),
        "nonlinear": lambda: nonlinear_model(
            curve, X.to_numpy(), d.y, start=[8, 0, 0], jacobian=slopes
        ),
        "nonlinear numerical": lambda: nonlinear_model(
            curve, X.to_numpy(), d.y, start={"scale": 8, "a": 0, "u": 0}, weights=1 + d.u
        ),
        "lasso dense": lambda: lasso_model(W, y),
        "lasso sparse": lambda: lasso_model(sparse.csr_matrix(W), y),
        "lasso binomial": lambda: lasso_model(W[:, :20], y > 1, family="binomial"),
        "implicit": lambda: linear_model(X, d.y),
        "implicit weighted": lambda: linear_model(X, d.y, weights=1 + d.u),
        "foreign formula": lambda: smf.ols("y ~ a + np.log(b) + g", d).fit(),
        "foreign clustered": lambda: smf.ols("grouped ~ a + u", d).fit(**clustered),
        "foreign series": lambda: smf.ols("y ~ a + u", d).fit("pinv", "HAC", {"maxlags": 2}),
        "foreign mixed": lambda: smf.mixedlm("grouped ~ a + u", d, groups="unit").fit(),
    }


def results():
    """A function that makes each kind of result afresh."""
    d, few = frame(), {"n_boot": 19, "rng": 1}
    plain, spec = ("y ~ a + b + u", d), partial(spec_test, **SEEDED)
    return {
        "cvm": lambda: cvm_test(*plain, **few),
        "cvm variance": lambda: cvm_test(*plain, target="variance", variance="~ u", **few),
        "tcvm": lambda: tcvm_test(*earlier.models()["plain"]),
        "tcvm variance": lambda: tcvm_test(*earlier.models()["plain"], target="variance"),
        "zheng": lambda: zheng_test(*plain, **few),
        "pcvm": lambda: pcvm_test(*plain, **few),
        "dcov": lambda: dcov_test(*plain, **few),
        "spec passes": lambda: spec(*plain),
        "spec curved": lambda: spec("bent ~ a + b + u", d),
        "spec by level": lambda: spec("split ~ a + g", d),
        "spec binomial": lambda: spec("event ~ a + u", d, family="binomial"),
        "spec poisson": lambda: spec("count ~ a + u", d, family="poisson", target="variance"),
        "spec variance": lambda: spec(*plain, target="variance"),
        "spec clustered": lambda: spec("bent ~ a + u", d, cluster="unit"),
        "spec sparse": lambda: spec(lasso_model(*wide())),
    }


def others():
    """A function that makes each of the other things that a user might pickle."""
    d = frame()
    return {
        "suggested": lambda: suggest_model("bent ~ a + b + u", d, **SEEDED),
        "suggested glm": lambda: suggest_model("event ~ a + u", d, family="binomial", **SEEDED),
        "comparison": lambda: compare_tests("y ~ a + b + u", d, n_boot=19, rng=1),
        "study": lambda: run_study(designs(), ["cvm", "zheng"], n_rep=3, n_boot=19, rng=1),
        "designs": designs,
    }


def designs():
    return [
        paper_design("H22", n=40, p=2, covariance="ar", intercept=True),
        *paper_designs("H11", n=100, covariance="identity", hypothesis="null"),
        Design("own", earlier.own_linear, n=40),
    ]


@cache
def pickles():
    """Each stored object is a pickle of its own, so that one that fails spoils no other."""
    return pickle.loads(gzip.decompress((HERE / "stored.pickle.gz").read_bytes()))


def load(name):
    return pickle.loads(pickles()[name])


def own_generalized(rng):
    X = rng.normal(size=(60, 2))
    return generalized_linear_model(X, rng.poisson(np.exp(X[:, 0] ** 2 / 4)), family="poisson")


def own_lasso(rng):
    X = rng.normal(size=(60, 8))
    return lasso_model(X, 2 * X[:, 0] + X[:, 1] ** 2 + rng.normal(size=60))


def by_spec(model, rng):
    return spec_test(model, n_boot=19, rng=rng)


def by_the_others(model, rng):
    # A generator expression would compile differently under Python 3.13.0 and 3.13.5.
    least = tcvm_test(model).pvalue
    for test in (cvm_test, zheng_test, pcvm_test, dcov_test):
        least = min(least, test(model, n_boot=19, rng=rng).pvalue)
    return least


def by_search(model, rng):
    return suggest_model(model, max_steps=1, n_boot=19, rng=rng).initial_pvalue


def by_holding(held, model, rng):
    return rng.uniform()


def by_naming(model, rng):
    """A digest takes in what a function names, whether or not that is called."""
    named = [linear_model, nonlinear_model, generalized_linear_model, compare_tests]
    named += [Design, paper_design, paper_designs, paper_tables, plot_power, run_study]
    named += [connect, reference_tests]
    return rng.uniform() / len(named)


def studies():
    """The arguments of `run_study`: with built-in parts alone, and with a user's own.

    What the functions hold is read from the pickles, since estimates that are made afresh differ
    in their last digit between machines, and a digest would see that.
    """
    first = earlier.studies()["built-in"]
    shared = {name: first[name] for name in ("n_rep", "level", "rng")}
    held = ["weighted", "binomial", "lasso dense", "cvm", "spec curved", "suggested", "designs"]
    classes = [wr.LassoModel, wr.Model, wr.Result, wr.SpecResult, wr.SuggestedModel]
    return {
        "built-in": first,
        "own": {
            "designs": [
                earlier.own_linear,
                earlier.own_nonlinear,
                Design("held", partial(earlier.around, load("weighted"))),
            ],
            "tests": {
                "spec": by_spec,
                "others": by_the_others,
                "table": earlier.by_table,
                "naming": by_naming,
                "classes": partial(by_holding, classes),
                **{f"holding {name}": partial(by_holding, load(name)) for name in held},
            },
            **shared,
        },
        "generalized": {
            "designs": [own_generalized],
            "tests": {"spec": by_spec, "search": by_search},
            **shared,
        },
        "lasso": {"designs": [own_lasso], "tests": {"spec": by_spec}, **shared},
    }
