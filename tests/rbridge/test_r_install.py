"""Each way to install, outside the checkout, ends in a test of a model. Nothing is downloaded."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest
from r_hosts import ROOT, rscript, run

OFFLINE = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}  # for pip, 0 turns isolation off
UNSET = dict.fromkeys(["RETICULATE_PYTHON", "VIRTUAL_ENV", "PYTHONPATH"])

PYTHON_TEST = """
import numpy as np, pywrtest as wr, pywrtest.simulation as simulation
x = np.linspace(-2, 2, 80)
model = wr.linear_model(x, x**2 + np.random.default_rng(0).normal(size=80))
print(wr.spec_test(model, n_boot=99, rng=1).pvalue, len(simulation.paper_tables()), wr.__file__)
"""
R_TEST = """
x <- seq(-2, 2, length.out = 80)
set.seed(1)
cat(spec_test(lm(x^2 + rnorm(80) ~ x), n_boot = 99)$p.value, find.package("wrtest"),
    reticulate::import("pywrtest")$`__file__`, sep = "\\n")
"""


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the sources as they are now."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("pywrtest", "rwrapper"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", "DESCRIPTION"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Sources"]):
        run("git", *command, cwd=folder)
    return folder


def environment(folder, dependencies=True):
    """A new environment that borrows our dependencies, but not our editable pywrtest."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    if dependencies:
        (packages,) = folder.glob("lib/python*/site-packages")
        (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "bin" / "python"


def assert_inside(folder, path):
    assert Path(path).resolve().is_relative_to(folder.resolve())


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_python_package(route, repository, tmp_path):
    source = f"git+{repository.as_uri()}"
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, repository)
        (source,) = tmp_path.glob("*.whl")
    python = environment(tmp_path / "environment")
    run(python, "-m", "pip", "install", "--ignore-installed", "--no-deps", source, **OFFLINE)
    pvalue, rows, file = run(python, "-c", PYTHON_TEST, cwd=tmp_path, **UNSET).split(maxsplit=2)
    assert (pvalue, rows) == ("0.01", "640")
    assert_inside(tmp_path, file.strip())


def test_r_package_from_a_tarball(repository, tmp_path):
    run("R", "CMD", "build", "--no-build-vignettes", repository / "rwrapper", cwd=tmp_path)
    run("R", "CMD", "INSTALL", "-l", tmp_path, *tmp_path.glob("wrtest_*.tar.gz"))
    pvalue, package, _ = rscript(R_TEST, R_LIBS=tmp_path).splitlines()
    assert pvalue == "0.01"
    assert_inside(tmp_path, package)


def test_r_package_from_git_installs_its_core_and_finds_it_later(repository, tmp_path):
    install = """remotes::install_git(commandArgs(TRUE), subdir = "rwrapper", dependencies = FALSE,
      upgrade = "never", repos = character(), lib = .libPaths()[1], force = TRUE)"""
    run("Rscript", "-e", install, repository.as_uri(), cwd=tmp_path, R_LIBS=tmp_path)
    variables = {**UNSET, **OFFLINE, "R_LIBS": tmp_path, "R_USER_DATA_DIR": tmp_path / "data"}
    managed = tmp_path / "data" / "R" / "wrtest" / "python"
    environment(managed)
    rscript("install_pywrtest()", **variables)
    pvalue, package, core = rscript(R_TEST, **variables).splitlines()
    assert pvalue == "0.01"
    assert_inside(tmp_path, package)
    assert_inside(managed, core)


@pytest.mark.parametrize("before", ["", "invisible(reticulate::py_config())"])
def test_r_finds_an_editable_install(repository, tmp_path, before):
    """Whether wrtest starts Python or finds it running."""
    checkout = shutil.copytree(repository, tmp_path / "checkout")
    python = environment(tmp_path / "environment")
    run(python, "-m", "pip", "install", "--no-deps", "--editable", checkout, **OFFLINE)
    pvalue, _, core = rscript(before + R_TEST, **UNSET | {"RETICULATE_PYTHON": python}).splitlines()
    assert pvalue == "0.01"
    assert_inside(checkout, core)


def test_the_root_is_not_an_r_package(repository, tmp_path):
    with pytest.raises(AssertionError, match="ERROR"):
        run("R", "CMD", "INSTALL", "-l", tmp_path, repository)


def test_without_the_core_the_package_loads_and_says_what_to_run(tmp_path):
    code = """
    stopifnot(!isNamespaceLoaded("reticulate"), !pywrtest_available())
    stopifnot(nrow(reference_tests(mpg ~ wt, mtcars)) == 5)
    cat(tryCatch(spec_test(mpg ~ wt, mtcars), wrtest_error = conditionMessage))
    """
    empty = environment(tmp_path / "empty", dependencies=False)
    for python in (empty, tmp_path / "absent"):
        assert "install_pywrtest(" in rscript(code, RETICULATE_PYTHON=python, PYTHONPATH=None)


def test_r_starts_python_without_the_systems_libraries_first(repository, tmp_path):
    """Under R's own library path, a pyenv Python loads the system's libpython, and then no ssl."""
    base, folder = Path(sys.base_prefix, "bin", "python3"), tmp_path / "bin"
    folder.mkdir()
    # It stands in for pyenv's where this Python is the system's own.
    (folder / "python3").write_text(
        f"""#!/bin/sh
case ":$LD_LIBRARY_PATH:" in *-linux-gnu:*|*:/usr/lib:*) exit 1 ;; esac
{base} -c 'import ssl' && exec {base} "$@"
"""
    )
    (folder / "python3").chmod(0o755)
    code = f"""before <- Sys.getenv("LD_LIBRARY_PATH")
    install_pywrtest("{repository}", python = "python3")
    stopifnot(identical(before, Sys.getenv("LD_LIBRARY_PATH")))
    {R_TEST}
    cat(reticulate::import("ssl")$OPENSSL_VERSION)"""
    variables = {**UNSET, **OFFLINE, "R_USER_DATA_DIR": tmp_path / "data"}
    variables |= {"PATH": f"{folder}:{os.environ['PATH']}", "PYTHONPATH": borrowed(tmp_path)}
    pvalue, _, core, library = rscript(code, **variables).splitlines()
    assert (pvalue, "SSL" in library) == ("0.01", True)
    assert_inside(tmp_path / "data", core)


def borrowed(folder):
    """A folder with links to our dependencies, and none to our own package."""
    (links := folder / "borrowed").mkdir()
    for item in Path(sysconfig.get_path("purelib")).iterdir():
        if "pywrtest" not in item.name:
            (links / item.name).symlink_to(item)
    return links
