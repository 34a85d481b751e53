"""Checkpoints: killed studies, damaged files, and files from other studies."""

import json
import os
import pickle
import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import pywrtest as wr
from pywrtest.simulation import Design, paper_design, run_study


def draw(rng, power=1):
    return rng.uniform() ** power


def flaky(value, scale=1.0):
    if value > 0.9:
        raise ValueError("too large,\nby far")
    return value * scale


SETTINGS = {
    "designs": [Design("u", draw, n=1), Design("u", draw, n=2)],
    "tests": {"flaky": flaky, "boot": lambda value, n_boot=1: value / n_boot},
    "n_rep": 45,
    "level": [0.05, 0.3, 0.5, 0.7],
    "rng": 1,
}


def study(**changes):
    return run_study(**SETTINGS | changes)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


# Refers to much that differs between processes: sets of strings, addresses, a logger.
SCRIPT = """
import logging, os, signal, sys
import numpy as np, pandas as pd
from scipy import stats
from pywrtest.simulation import Design, run_study

LOG, ERRORS = logging.getLogger("study"), stats.t(5)
FRAME = pd.DataFrame({"x": [1.0, 2.0], "group": ["a", "b"]})

def generate(rng):
    LOG.debug("drawing")
    return ERRORS.rvs(random_state=rng) + FRAME["x"].mean()

def test(value, rng, tails=frozenset({"left", "right", "both", "none"})):
    with open(os.environ["CALLS"], "ab") as calls:
        calls.write(b".")
        if calls.tell() == int(os.environ["KILL_AT"]):
            calls.flush()
            os.kill(os.getpid(), signal.SIGKILL)
    return (value + rng.uniform()) % 1

def study(**options):
    return run_study(generate, test, n_rep=200, level=np.linspace(0.1, 0.9, 9), **options)

if __name__ == "__main__":
    study(checkpoint=sys.argv[1], rng=7)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_study_resumes_in_another_process(tmp_path, path, monkeypatch):
    script, calls = tmp_path / "study.py", tmp_path / "calls"
    script.write_text(SCRIPT)
    monkeypatch.setenv("CALLS", str(calls))
    monkeypatch.setenv("KILL_AT", "87")
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    assert subprocess.run([sys.executable, script, path], timeout=300).returncode == -9

    monkeypatch.setenv("KILL_AT", "-1")
    same_study = runpy.run_path(str(script))["study"]
    resumed = same_study(checkpoint=path)
    # Eight chunks of ten were saved; only the seven calls of the ninth are repeated.
    assert calls.stat().st_size == 207
    assert_frame_equal(resumed, same_study(rng=7), check_exact=True)


def test_a_finished_study_is_read_back_in_any_order(path):
    table = study(checkpoint=path)
    assert table.failed.any()
    saved = path.read_bytes()
    assert_frame_equal(table, study())
    assert_frame_equal(table, study(checkpoint=str(path)))
    reordered = study(checkpoint=path, designs=SETTINGS["designs"][::-1])
    assert_frame_equal(table, reordered.sort_values("n", kind="stable", ignore_index=True))
    assert path.read_bytes() == saved


def test_an_unseeded_study_keeps_its_seed(path):
    table = study(checkpoint=path, rng=None)
    path.write_bytes(path.read_bytes().split(b"\n")[0])
    assert_frame_equal(table, study(checkpoint=path, rng=None))


def test_a_file_cut_at_any_byte_resumes(path):
    table = study(checkpoint=path, n_rep=1)
    whole = path.read_bytes()
    for end in [0, *range(whole.index(b"\n"), len(whole))]:
        path.write_bytes(whole[:end])
        assert study(checkpoint=path, n_rep=1).equals(table)
        assert set(whole.split(b"\n")) <= set(path.read_bytes().split(b"\n"))


def test_repeated_lines_count_once_and_damaged_ones_run_again(path):
    table = study(checkpoint=path)
    header, *lines = path.read_bytes().split(b"\n")
    chunk = json.loads(lines[0])
    misfits = [
        chunk | {"start": 44},
        chunk | {"design": "other"},
        chunk | {"outcomes": {"flaky": [0.0, 0.0]}},
        chunk | {"outcomes": {"flaky": [0.0, 7.0], "boot": [0.0, 0.0]}},
        [1, 2],
    ]
    damaged = [b"\0" * 40, b"\xff\xfe{", *(json.dumps(item).encode() for item in misfits)]
    path.write_bytes(b"\n".join([header, *lines[5:], *lines[3:20], *damaged]))
    assert_frame_equal(study(checkpoint=path), table)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rng": 2}, "rng has changed"),
        ({"n_rep": 46}, "n_rep was 45 and is now 46"),
        ({"level": 0.05}, "level was"),
        ({"n_boot": 9}, "n_boot was None and is now 9"),
        ({"tests": {"flaky": flaky}}, "boot was removed"),
        ({"tests": SETTINGS["tests"] | {"flaky": partial(flaky, scale=0.5)}}, "flaky has changed"),
        ({"designs": [*SETTINGS["designs"], Design("v", draw)]}, "v {} was added"),
        ({"designs": [Design("u", partial(draw, power=2), n=n) for n in (1, 2)]}, "generate has"),
    ],
)
def test_different_settings_are_refused(path, changes, message):
    study(checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match=f"different settings.*{message}"):
        study(checkpoint=path, **changes)
    assert path.read_bytes() == saved


CLASS = "class Test:\n def __init__(self, k): self._k = k\n def __call__(self, x): return "


@pytest.mark.parametrize(
    "source",
    [
        "test = lambda x: x / VALUE",
        "test = lambda x, k=VALUE: x / k",
        "test = lambda x, *, k=VALUE: x / k",
        "k = VALUE\ntest = lambda x: min(x / k for _ in 'a')",
        "test = (lambda k: lambda x: x / k)(VALUE)",
        "def helper(x): return x / VALUE if x < 1 else helper(0)\ntest = lambda x: helper(x)",
        "k = np.ones(5000)\nk[2500] = VALUE\ntest = partial(lambda x, k: x / k.max(), k=k)",
        "k = pd.DataFrame({'a': [VALUE], 'b': ['c']})\ntest = lambda x: x / k.a[0]",
        "k = {'a': [VALUE]}\ntest = lambda x: x / k['a'][0]",
        "k = stats.t(VALUE)\ntest = lambda x: k.sf(x)",
        "test = stats.t(VALUE).sf",
        CLASS + "x / self._k\ntest = Test(VALUE)",
        CLASS + "self.f(x)\n def f(self, x): return x / VALUE\ntest = Test(1)",
    ],
)
def test_an_edited_callable_is_refused_and_a_moved_one_is_not(path, source):
    def resume(value, padding=""):
        namespace = {}
        imports = "import numpy as np, pandas as pd\nfrom functools import partial\n"
        exec(
            f"{imports}from scipy import stats\n{padding}{source}".replace("VALUE", value),
            namespace,
        )
        return run_study(draw, {"test": namespace["test"]}, n_rep=2, checkpoint=path)

    assert_frame_equal(resume("2"), resume("2", padding="# a comment\nunrelated = 1\n"))
    with pytest.raises(ValueError, match="test has changed"):
        resume("3")


@pytest.mark.parametrize(
    "content", [b"x,y\n1,2\n", b'{"format": "other"}\n', b"\n", pickle.dumps(np.ones(3))]
)
def test_a_foreign_file_is_left_alone(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a pywrtest checkpoint"):
        study(checkpoint=path)
    assert path.read_bytes() == content


def test_another_format_version_is_refused(path):
    study(checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(ValueError, match="checkpoint format 2"):
        study(checkpoint=path)


def test_a_folder_is_refused_and_missing_folders_are_made(tmp_path):
    with pytest.raises(ValueError, match="must name a file"):
        study(checkpoint=tmp_path)
    study(checkpoint=tmp_path / "new" / "study.jsonl")
    assert os.listdir(tmp_path / "new") == ["study.jsonl"]


TWICE = """
import sys
from pywrtest import cvm_test, lasso_model
from pywrtest.simulation import paper_design, run_study

def own(model, rng):
    return cvm_test(model, n_boot=19, rng=rng)

def sparse(model):
    return 1 / lasso_model(model.covariates, model.response).rank

design, tests = paper_design("H11", n=30, p=2), ["cvm", own, sparse]
first, second = (run_study(design, tests, n_rep=2, checkpoint=sys.argv[1]) for _ in "12")
assert first.equals(second)
"""


def test_running_a_test_does_not_change_its_digest(path):
    """In a new process, so that the first digest is taken before any test has run."""
    for _ in range(2):
        assert (
            subprocess.run(
                [sys.executable, "-W", "error::UserWarning", "-c", TWICE, path]
            ).returncode
            == 0
        )


def test_other_options_of_a_built_in_test_are_refused(path):
    def resume(test):
        return run_study(paper_design("H11", n=30, p=2), {"t": test}, n_rep=1, checkpoint=path)

    resume(partial(wr.tcvm_test, dimension=1))
    for test in (partial(wr.tcvm_test, dimension=2), partial(wr.cvm_test, dimension=1)):
        with pytest.raises(ValueError, match="t has changed"):
            resume(test)


@pytest.mark.parametrize("key", ["pywrtest", "python"])
def test_another_version_warns_and_resumes(path, key):
    table = study(checkpoint=path)
    header, *lines = path.read_bytes().split(b"\n")
    header = json.loads(header)
    header["settings"][key] = "9.9"
    if key == "python":  # its bytecode differs
        header["settings"]["tests"]["flaky"] = "0" * 16
    path.write_bytes(b"\n".join([json.dumps(header).encode(), *lines[:5]]))
    with pytest.warns(UserWarning, match="9.9, and this is"):
        assert_frame_equal(study(checkpoint=path), table)
