"""What version 0.1.0 offered still works, and what was stored with it still opens.

The files in released/v0_1_0/ are that version's own output; see record.py there.
"""

import json
import pickle
import shutil
import sys
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r_hosts import embedded, rscript
from released.v0_1_0 import cases

import pywrtest as wr
from pywrtest.simulation import run_study

HERE = Path(__file__).parent / "v0_1_0"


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


def test_every_r_signature_is_kept():
    """R matches arguments by position too, so new ones go last."""
    kept = embedded()(f"""local({{
      old <- dget("{HERE}/signatures.txt")
      vapply(names(old), function(name) {{
        new <- lapply(formals(getExportedValue("wrtest", name)), deparse)
        identical(new[seq_along(old[[name]])], old[[name]])
      }}, TRUE)
    }})""")
    assert len(kept) == 16
    assert [name for name, same in kept.items() if not same] == []


@pytest.fixture(scope="module")
def calls():
    return cases.calls()


@pytest.mark.parametrize(("label", "old"), recorded("numbers.json").items())
def test_seeded_results_are_the_same_or_reach_the_same_verdict(calls, label, old):
    """`spec_test`, TCvM and the tests of the variance have other statistics, for size and power."""
    new = cases.numbers(calls[label]())
    assert len(new) == len(old)
    if label.startswith(("spec", "tcvm")) or "'target'" in label:
        assert 0 < new[1] <= (0.1 if old[1] <= 0.01 else 1)
    elif label.startswith("cvm, 10,000 rows"):  # its draws are made in single precision
        assert_allclose(new[:2], old[:2], rtol=1e-9)
        assert_allclose(new[2:], old[2:], rtol=2e-3)
    else:
        # A nonlinear refit uses numerical derivatives. Version 0.1.0's own draws differ by up to
        # 7e-9 between OpenBLAS's kernels for different processors, and between versions of SciPy.
        tolerance = 1e-7 if "nonlinear" in label else 1e-9
        assert_allclose(new, old, rtol=tolerance, atol=tolerance)


@pytest.fixture(scope="module")
def stored():
    pytest.importorskip("pandas", "3", reason="an older pandas cannot read what pandas 3 wrote")
    with pytest.MonkeyPatch.context() as patch:
        # The mean of the nonlinear model was pickled when its module had this name.
        patch.setitem(sys.modules, "released.cases", cases)
        return pickle.loads((HERE / "stored.pickle").read_bytes())


@pytest.mark.parametrize("name", ["spec", "cvm", "zheng"])
def test_a_pickled_result_prints_and_plots(stored, name):
    old, new = stored[name], cases.stored()[name]
    assert type(old) is type(new)
    assert repr(old) == recorded("printed.json")[name]
    assert old.variant in old._repr_html_()
    assert all(hasattr(old, field) for field in dir(new))
    assert old.pvalue == (1 + np.sum(old.null_distribution >= old.statistic)) / (1 + old.n_boot)
    old.plot()
    assert all(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")


@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_a_pickled_model_can_be_tested(stored, name, run):
    old, new = stored[name], cases.stored()[name]
    assert type(old) is wr.Model
    assert repr(old) == recorded("printed.json")[name]
    options = {"variance": "~ a" if name == "linear" else "~ x2"}
    assert run(old, **options).statistic == pytest.approx(run(new, **options).statistic)


def test_pickled_designs_and_tests_are_the_present_ones(stored):
    new = cases.stored()
    assert stored["tests"] == new["tests"]
    tables = [
        run_study(design, "tcvm", n_rep=2, rng=1) for design in (stored["design"], new["design"])
    ]
    pd.testing.assert_frame_equal(*tables)


def test_an_rds_result_prints_plots_and_tidies():
    code = f"""stored <- readRDS("{HERE}/stored.rds")
    pdf(NULL)
    for (k in 1:2) {{
      result <- plot(stored$results[[k]])
      cat(identical(capture.output(print(result)), stored$printed[[k]]),
          broom::tidy(result)$p.value == result$p.value, "")
    }}"""
    assert rscript(code).split() == ["TRUE"] * 4


def copy_of(name, folder):
    if not (HERE / name).exists():
        pytest.skip(f"no checkpoint of own functions was recorded under Python {cases.PYTHON}")
    return Path(shutil.copy(HERE / name, folder))


@pytest.mark.parametrize("state", ["finished", "half"])
@pytest.mark.parametrize("name", ["built-in", "own"])
def test_an_old_checkpoint_opens_whole_and_resumes(tmp_path, name, state):
    stem = f"own-{cases.PYTHON}" if name == "own" else name
    path = copy_of(f"{stem}-{state}.jsonl", tmp_path)
    before = path.read_bytes()
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"pywrtest 0.1.0, and this is {wr.__version__}"):
            table = run_study(**cases.studies()[name], checkpoint=path)
        old = pd.read_csv(HERE / f"{name}-table.csv", float_precision="round_trip")
        # Replications that were still to do get today's statistics.
        same = (state == "finished") | ~old.test.isin(["spec", "tcvm", "by_module"])
        assert table[same].to_csv(index=False) == old[same].to_csv(index=False)
        assert table.replications.tolist() == old.replications.tolist()
    assert path.read_bytes().startswith(before)
    assert len(chunks(path.read_bytes())) == len(
        chunks((HERE / f"{stem}-finished.jsonl").read_bytes())
    )


def chunks(content):
    return [line for line in content.split(b"\n")[1:] if line.endswith(b"}}")]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rng": 2}, "rng has changed"),
        ({"tests": ["cvm"]}, "by_name was removed"),
        ({"designs": {"own_linear": cases.own_nonlinear}}, "generate has changed"),
    ],
)
def test_an_old_checkpoint_of_another_study_is_still_refused(tmp_path, changes, message):
    path = copy_of(f"own-{cases.PYTHON}-half.jsonl", tmp_path)
    with pytest.raises(ValueError, match=message):
        run_study(**cases.studies()["own"] | changes, checkpoint=path)


def test_an_old_checkpoint_opens_from_r(tmp_path):
    path = copy_of("r-finished.jsonl", tmp_path)
    code = f"""source("{HERE}/study.R")
    table <- withCallingHandlers(study("{path}"), wrtest_warning = function(w) cat("warned "))
    cat(identical(table, readRDS("{HERE}/stored.rds")$table))"""
    assert rscript(code).split() == ["warned", "TRUE"]
    assert path.read_bytes() == (HERE / path.name).read_bytes()


def test_the_table_of_tests_keeps_its_old_place():
    assert import_module("pywrtest.procedures").TESTS["cvm"] is wr.cvm_test
