"""The manual: its code runs, its links lead somewhere, and it says what the code does."""

import ast
import dataclasses
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import r_hosts
from r_hosts import ROOT

import pywrtest as wr
from pywrtest import rbridge, simulation


def load(name):
    """A script in vignettes/, by path: `build` is also the name of an installed package."""
    spec = importlib.util.spec_from_file_location(name, ROOT / "vignettes" / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


build, baseball_data = load("build"), load("baseball_data")
DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *DOCS, *sorted((ROOT / "vignettes").glob("*.md"))]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", read(page))


def python(*arguments, cwd=None):
    """Run Python as the shell would."""
    variables = {"R_LIBS": r_hosts.library(), "RETICULATE_PYTHON": sys.executable}
    return r_hosts.run(sys.executable, *arguments, cwd=cwd, **variables)


def test_the_readme_shows_what_its_code_prints():
    assert python(build.__file__, "--check", "README.md", cwd=ROOT) == "README.md: ok\n"


@each([page for page in DOCS if build.BLOCK.search(read(page))])
def test_the_code_in_the_docs_runs(page, tmp_path):
    """Studies are cut short, a cluster stays on loopback, and test_r_install installs."""
    blocks = [block["source"] for block in build.BLOCK.finditer(read(page))]
    text = "\n".join(block for block in blocks if "install_pywrtest(" not in block)
    text = re.sub(r"n_rep=\d+", "n_rep=2", text).replace("n_jobs=-1", "n_jobs=1")
    client = 'Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")'
    (tmp_path / "page.md").write_text(re.sub(r"\bClient\([^()]*\)", client, text), encoding="utf-8")
    assert python(build.__file__, "page.md", cwd=tmp_path) == "page.md: ok\n"


def test_the_demo_is_the_readmes_example_and_needs_no_r(tmp_path):
    example, demo = build.BLOCK.search(read("README.md")), ROOT / "examples/demo.py"
    steps = {line for line in example["code"].splitlines() if not line.startswith("print(")}
    assert steps <= set(read(demo).splitlines())
    absent = "sys.modules.update(rpy2=None, distributed=None)"
    script = f"import runpy, sys; {absent}; runpy.run_path(sys.argv[1])"
    printed = python("-c", script, demo, cwd=tmp_path)
    first, second = re.findall(r"Diagnosis +(.*)", printed)
    assert first.startswith("curvature in LOWINC")
    assert second.startswith("no departure found")
    assert (tmp_path / "build/demo.png").read_bytes().startswith(b"\x89PNG")


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_relative_links_resolve(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((path, anchor))
    assert broken == []


def test_the_readme_links_every_page():
    links = [f"({page.relative_to(ROOT).as_posix()})" for page in PAGES[1:]]
    assert [link for link in links if link not in read("README.md")] == []


def test_the_files_that_contributors_are_sent_to_exist():
    paths = re.findall(r"`(\w+/[\w./-]*)`", read("docs/contributing.md"))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []


def public_names(item):
    """A function's parameters, or a class's fields, properties and methods."""
    if dataclasses.is_dataclass(item) and item is not simulation.Design:
        names = [*dir(item), *(field.name for field in dataclasses.fields(item))]
    else:
        names = inspect.signature(item).parameters
    return {name for name in names if not name.startswith("_")}


def test_the_api_page_names_everything_public():
    public = set(re.findall(r"export\((\w+)\)", read("rwrapper/NAMESPACE")))
    for module in (wr, simulation, rbridge):
        for name in module.__all__:
            public |= {name, *public_names(getattr(module, name))}
    assert public - set(re.findall(r"`(\w+)`", prose("docs/api.md"))) == set()


def test_troubleshooting_quotes_real_messages():
    trees = (ast.parse(read(path)) for path in (ROOT / "pywrtest").rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(str(node.value) for node in nodes)
    for path in (ROOT / "rwrapper" / "R").glob("*.R"):
        messages += re.sub(r"(?m)^\s*#.*", "", read(path))
    cells = re.findall(r'(?m)^\| (".*?) \|', read("docs/troubleshooting.md"))
    quoted = re.findall(r'"(.*?)"', " ".join(cells))
    assert quoted
    assert [words for words in quoted if words not in messages] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {wr.__version__}\n" in read("CITATION.cff")


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("S  1.2351", "S 1.2352", True),
        ("S 0.1", "S 0.0999", True),
        ("p 1.20e-08", "p 1.21e-08", True),
        ("S -0.000", "S 0.000", True),
        ("S 1.2351", "S 1.2353", False),
        ("p 0.1", "p 0.19", False),
        ("p 1e-08", "p 1e-09", False),
        ("S 1.5", "S -1.5", False),
        ("Rows 32", "Rows 33", False),
        ("trend in x", "trend in z", False),
        ("1.5", "1.5 2.5", False),
    ],
)
def test_output_may_differ_in_its_last_digit_only(old, new, same):
    assert build.agree(old, new) is same


def test_a_stale_page_fails_the_check_untouched_and_is_mended_by_a_build(tmp_path):
    page = tmp_path / "page.md"
    code = "```python\nimport matplotlib.pyplot as plt\nplt.plot([1])\nprint(6 * 7)\n```\n"
    stale = code + "\n```text\n41\n```\n\n![A dot](dot.png)\n"
    page.write_text(stale)
    assert {"dot.png is missing", "-41", "+42"} <= set(build.build(page, check=True))
    assert (list(tmp_path.iterdir()), page.read_text()) == ([page], stale)
    build.build(page, check=False)
    assert page.read_text() == stale.replace("41", "42")
    assert build.build(page, check=True) == []


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("```python\n1 / 0\n```\n", ZeroDivisionError),
        ("```r\nstop('no')\n```\n", subprocess.CalledProcessError),
        ("```python\npass\n```\n\n![Nothing](nothing.png)\n", FileNotFoundError),
    ],
)
def test_a_block_that_fails_or_lacks_its_picture_stops_the_build(block, error):
    home = Path.cwd()
    with pytest.raises(error):
        build.render(block)
    assert Path.cwd() == home


def test_the_baseball_page_is_skipped_with_a_reason_without_its_data(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(build, "ROOT", tmp_path / "checkout")
    monkeypatch.setattr(sys, "argv", ["build.py", "--check", str(build.BASEBALL_PAGE)])
    assert build.main() == 0
    assert re.search("skipped.*baseball.dat.txt", capsys.readouterr().out)


PLAYER = ' 500 0.250 0.300  1  2  3  4  5  6  7  8  9 10 1 0 0 1 "José Nadie    "'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", " \n\n"])
def test_the_baseball_reader_takes_the_file_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "file").write_bytes(((PLAYER + ending) * 337).encode(encoding))
    table = baseball_data.read_baseball(tmp_path / "file")
    assert table.to_numpy().tolist() == [[500, 0.25, 0.3, *range(1, 11), 1, 0, 0, 1]] * 337


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([PLAYER] * 100, "has 100 players"),
        (["<html>"], "Line 1 "),
        ([PLAYER, PLAYER.replace("0.250", "0,250")], "Line 2 "),
        ([PLAYER, PLAYER.replace(" 10 ", " ")], "Line 2 "),
        ([PLAYER, PLAYER.replace(" 10 ", " 10 1 ")], "Line 2 "),
    ],
)
def test_the_baseball_reader_refuses_any_other_file(tmp_path, lines, message):
    (tmp_path / "file").write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        baseball_data.read_baseball(tmp_path / "file")


def test_the_baseball_reader_agrees_with_the_csv_copy(outside_data):
    table = baseball_data.read_baseball(outside_data / "baseball.dat.txt")
    copy = np.genfromtxt(outside_data / "baseball.csv", delimiter=",", names=True)
    assert tuple(table) == copy.dtype.names
    assert list(table.itertuples(index=False, name=None)) == copy.tolist()
