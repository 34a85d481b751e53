"""What version 0.2.0 offered still works, and what was stored with it still opens.

The files in released/v0_2_0/ are that version's own output; see record.py there. The seeded numbers
of `spec_test` are not pinned, because they may improve. Those of the other tests must never move.
"""

import html
import inspect
import json
import shutil
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r_hosts import rscript
from released.v0_2_0 import cases
from released.v0_2_0.cases import HERE, load

import pywrtest as wr
from pywrtest.simulation import Design, paper_design, plot_power, run_study

MODELS, RESULTS = cases.models(), cases.results()
LEAST_SQUARES = ["linear", "weighted", "nonlinear", "nonlinear numerical", "foreign formula"]


def recorded(name):
    return json.loads((HERE / name).read_text())


@pytest.mark.parametrize(("name", "old"), recorded("signatures.json").items())
def test_every_signature_is_kept(name, old):
    new = cases.signatures()[name]
    if not name.endswith(("()", ".plot")):
        assert set(old) <= set(new)
        return
    assert [parameter for parameter in new if parameter in old] == old
    added = [parameter for parameter in new if parameter not in old]
    assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added)


@pytest.fixture(scope="module")
def calls():
    return cases.calls()


@pytest.mark.filterwarnings("ignore:As printed")
@pytest.mark.parametrize(("label", "old"), recorded("numbers.json").items())
def test_seeded_results_are_the_same(calls, label, old):
    new = cases.numbers(calls[label]())
    assert len(new) == len(old)
    # The tests of the variance differ by up to 2e-8 between the lowest dependencies and the newest.
    tolerance = 1e-7 if "'target'" in label else 1e-9
    assert_allclose(new[:2], old[:2], rtol=tolerance)
    if label.startswith(("cvm, 400 rows", "cvm, 10,000 rows")) and "'target'" not in label:
        tolerance = 2e-3  # These draws are made in single precision.
    elif "nonlinear" in label:
        tolerance = 1e-7  # The refits of the draws end up to 1e-8 apart on different processors.
    assert_allclose(new[2:], old[2:], rtol=tolerance)


def assert_has_every_attribute(old, new):
    assert type(old) is type(new)
    assert [name for name in dir(new) if not hasattr(old, name)] == []


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_prints_and_plots(name):
    old, new = load(name), RESULTS[name]()
    assert_has_every_attribute(old, new)
    assert repr(old) == recorded("printed.json")[name]
    assert old.variant in html.unescape(old._repr_html_())
    if old.null_distribution is not None:
        assert old.pvalue == (1 + np.sum(old.null_distribution >= old.statistic)) / (1 + old.n_boot)
    if name.startswith("spec"):
        columns = ["component", "kind", "variables", "statistic", "pvalue", "finding", "share"]
        assert old.components[columns].share.sum() == pytest.approx(old.effect_size)
    old.plot()
    assert all(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")


@pytest.mark.parametrize("name", ["suggested", "suggested glm"])
def test_a_pickled_suggestion_prints_and_lists_its_steps(name):
    old, printed = load(name), recorded("printed.json")[name]
    assert_has_every_attribute(old, cases.others()[name]())
    assert repr(old) == printed
    assert old.formula in old._repr_html_()
    assert len(old.steps[["change", "formula", "pvalue"]]) == printed.count("Step ")


def test_the_pickled_tables_open_and_have_the_columns_of_new_ones():
    for name in ("comparison", "study"):
        old, new = load(name), cases.others()[name]()
        assert old.to_csv(index=False) == (HERE / f"{name}.csv").read_text()
        steady = old.test != "spec"
        pd.testing.assert_frame_equal(
            old[steady], new.loc[steady, old.columns], check_dtype=False, check_column_type=False
        )
    assert any(ax.has_data() for ax in plot_power(load("study"), "n").axes)
    plt.close("all")


def assert_same_outcome(old, new):
    assert old.statistic == pytest.approx(new.statistic)
    assert_allclose(old.params, new.params, rtol=1e-6, atol=1e-9)
    assert (old.variant, old.model, old.searched) == (new.variant, new.model, new.searched)
    assert (old.nobs, old.n_dropped) == (new.nobs, new.n_dropped)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_prints_and_can_be_tested(name):
    old, new = load(name), MODELS[name]()
    assert repr(old) == recorded("printed.json")[name]
    if name.startswith("foreign"):
        assert type(old) is wr.Model
    else:
        assert_has_every_attribute(old, new)
        assert (old.names, old.aliased, old.rank) == (new.names, new.aliased, new.rank)
        assert_allclose(old.response, new.response)
        assert abs(old.covariates - new.covariates).max() < 1e-12
    assert_same_outcome(*(wr.spec_test(model, **cases.SEEDED) for model in (old, new)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [*LEAST_SQUARES, "implicit", "implicit weighted"])
def test_a_pickled_least_squares_model_can_be_refitted_by_every_test(name, run):
    assert_same_outcome(*(run(model, variance="power") for model in (load(name), MODELS[name]())))


@pytest.mark.parametrize("name", ["linear", "absorbed", "poisson", "foreign formula"])
def test_a_pickled_model_can_be_mended(name):
    old, new = (wr.suggest_model(model, **cases.SEEDED) for model in (load(name), MODELS[name]()))
    assert repr(old) == repr(new)


@pytest.mark.parametrize("path", [p for p in cases.pickles() if p.startswith("pywrtest.")])
def test_a_pickled_function_or_class_is_the_present_one(path):
    assert load(path) is cases.public()[path]


def test_pickled_designs_draw_the_same_data():
    old, new = load("designs"), cases.designs()
    assert repr(old) == recorded("printed.json")["designs"]
    for pair in zip(old, new, strict=True):
        assert_allclose(*(design.generate(np.random.default_rng(0)).residuals for design in pair))


STUDIES = ["built-in", "own", "generalized", "lasso"]
# Under any other Python, digests are not compared and the studies are matched by label.
DIGESTS_APPLY = cases.PYTHON in ("3.11", "3.13")
needs_digests = pytest.mark.skipif(not DIGESTS_APPLY, reason="none were recorded under this Python")


def checkpoint(name, state):
    return HERE / f"{name}-{cases.PYTHON if DIGESTS_APPLY else '3.11'}-{state}.jsonl"


def chunks(path):
    return [line for line in path.read_bytes().split(b"\n")[1:] if line.endswith(b"}}")]


def resume(name, path, **changes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = run_study(**cases.studies()[name] | changes, checkpoint=path)
    said = " ".join(str(warning.message) for warning in caught)
    assert f"pywrtest 0.2.0, and this is {wr.__version__}" in said
    assert ("started under Python" in said) != DIGESTS_APPLY
    return table


@pytest.mark.parametrize("state", ["finished", "half"])
@pytest.mark.parametrize("name", STUDIES)
def test_an_old_checkpoint_opens_whole_and_resumes(tmp_path, name, state):
    path = Path(shutil.copy(checkpoint(name, state), tmp_path))
    old = pd.read_csv(HERE / f"{name}-table.csv", dtype=str)
    # Replications that were still to do get today's `spec_test`.
    same = (state == "finished") | ~old.test.isin(["spec", "search"])
    for _ in range(2):
        table = resume(name, path)
        assert table.loc[same, old.columns].to_csv(index=False) == old[same].to_csv(index=False)
        assert table.replications.tolist() == old.replications.astype(int).tolist()
    assert path.read_bytes().startswith(checkpoint(name, state).read_bytes())
    assert len(chunks(path)) == len(chunks(checkpoint(name, "finished")))


@needs_digests
@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("own", {"rng": 2}, "rng has changed"),
        ("generalized", {"designs": {"own_generalized": cases.earlier.own_linear}}, "generate has"),
        ("lasso", {"designs": {"own_lasso": cases.own_generalized}}, "generate has changed"),
        ("lasso", {"tests": {"spec": cases.by_search}}, "spec has changed"),
    ],
)
def test_an_old_checkpoint_of_another_study_is_still_refused(tmp_path, name, changes, message):
    path = shutil.copy(checkpoint(name, "half"), tmp_path)
    with pytest.raises(ValueError, match=message):
        resume(name, path, **changes)


def test_a_new_checkpoint_does_not_depend_on_where_our_functions_live(tmp_path, monkeypatch):
    functions = [item for item in cases.public().values() if inspect.isfunction(item)]
    tests = {item.__name__: partial(cases.by_holding, item) for item in functions}
    design = paper_design("H11", n=30, p=2)
    study = partial(run_study, [design], tests, n_rep=1, checkpoint=tmp_path / "study.jsonl")
    table = study()
    for function in (*functions, design.generate.func):
        monkeypatch.setattr(function, "__module__", "pywrtest._elsewhere")
    monkeypatch.setattr(design.generate.func, "__qualname__", "_renamed")
    pd.testing.assert_frame_equal(study(), table)
    digests = json.loads((tmp_path / "study.jsonl").read_text().split("\n")[0])["settings"]["tests"]
    assert len(set(digests.values())) == len(functions)


def test_a_new_checkpoint_compares_functions_that_name_lasso_model(tmp_path):
    study = partial(run_study, tests=cases.by_spec, n_rep=1, checkpoint=tmp_path / "study.jsonl")
    study(Design("sparse", cases.own_lasso))
    with pytest.raises(ValueError, match="generate has changed"):
        study(Design("sparse", lambda rng: cases.own_lasso(rng)))


def in_r(code):
    """Run R's own assertions beside the cases and the stored objects."""
    rscript(f"""source("{HERE}/cases.R")
    stored <- readRDS("{HERE}/stored.rds")
    pdf(NULL)
    {code}""")


def test_every_r_signature_is_kept():
    """R matches arguments by position too, so new ones go last."""
    in_r(f"""old <- dget("{HERE}/signatures.txt")
    new <- signatures()
    stopifnot(length(old) == 24)
    for (name in names(old)) {{
      kept <- name %in% names(new) && identical(new[[name]][seq_along(old[[name]])], old[[name]])
      if (!kept) stop(name, " has changed")
    }}""")


def test_what_r_stored_prints_plots_and_tidies():
    in_r("""shown <- c(stored$results, stored$lassos, list(stored$suggestion), stored$designs)
    stopifnot(length(stored$results) == 10, identical(lapply(shown, printed), stored$printed))
    for (name in names(stored$results)) {
      result <- stored$results[[name]]
      old <- stored$tidied[[name]]
      stopifnot(identical(plot(result), result))
      stopifnot(identical(as.data.frame(broom::tidy(result))[names(old)], old))
    }
    plot_power(stored$table, "n")
    refit <- lm(stored$suggestion$formula, airquality)
    stopifnot(nobs(refit) == 111)""")


def test_new_r_results_have_the_elements_of_stored_ones():
    in_r("""new <- c(results(), lassos(), list(suggestion(), comparison()))
    old <- c(stored$results, stored$lassos, list(stored$suggestion, stored$comparison))
    for (k in seq_along(old)) {
      stopifnot(class(old[[k]]) %in% class(new[[k]]), names(old[[k]]) %in% names(new[[k]]))
    }
    for (name in c("cvm", "tcvm", "zheng", "pcvm", "dcov")) {
      numbers <- c("statistic", "p.value", "null_distribution")
      stopifnot(all.equal(old[[name]][numbers], new[[name]][numbers], tolerance = 1e-9))
    }""")


def test_a_lasso_that_r_stored_can_be_tested():
    in_r("""new <- lassos()
    statistic <- function(fit) spec_test(fit, n_boot = 39, seed = 1)$statistic
    for (name in names(new)) {
      old <- stored$lassos[[name]]
      stopifnot(all.equal(statistic(old), statistic(new[[name]]), tolerance = 1e-6))
      stopifnot(all.equal(coef(old), coef(new[[name]]), tolerance = 1e-3))
    }""")


@pytest.mark.parametrize(
    ("state", "designs"), [("finished", "designs()"), ("half", "stored$designs")]
)
def test_an_old_checkpoint_opens_and_resumes_from_r(tmp_path, state, designs):
    path = Path(shutil.copy(HERE / f"r-{state}.jsonl", tmp_path))
    in_r(f"""said <- NULL
    hear <- function(w) said <<- c(said, conditionMessage(w))
    table <- withCallingHandlers(study({designs}, "{path}"), wrtest_warning = hear)
    same <- table$test != "spec" | "{state}" == "finished"
    stopifnot(identical(table[same, names(stored$table)], stored$table[same, ]))
    stopifnot(table$replications == 4, any(grepl("started by pywrtest 0.2.0", said)))""")
    assert path.read_bytes().startswith((HERE / path.name).read_bytes())
    assert len(chunks(path)) == len(chunks(HERE / "r-finished.jsonl"))
