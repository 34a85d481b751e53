"""Running R for the tests: embedded by rpy2, and in a process of its own.

A missing R is an error, never a skip; `make test` installs it.
"""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from pywrtest import rbridge

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd=None, **variables):
    """The output of a command that must succeed. A variable set to None is removed."""
    env = {
        name: str(value) for name, value in (os.environ | variables).items() if value is not None
    }
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@functools.cache
def library():
    """A library with wrtest as the checkout has it now."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    run("R", "CMD", "INSTALL", "--no-docs", "--no-test-load", "-l", folder, ROOT / "rwrapper")
    return folder


def rscript(code, **variables):
    """Run R as the host, by default with this Python behind reticulate."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.R").write_text(f"library(wrtest)\n{code}\n", encoding="utf-8")
        defaults = {"R_LIBS": variables.get("R_LIBS") or library()}
        defaults["RETICULATE_PYTHON"] = sys.executable
        return run("Rscript", "script.R", cwd=folder, **defaults | variables)


@functools.cache
def embedded():
    """rpy2's R, with wrtest attached."""
    from rpy2.robjects import r

    rbridge.connect()
    r["loadNamespace"]("wrtest", **{"lib.loc": library()})
    r["library"]("wrtest", **{"lib.loc": library(), "character.only": True})
    return r
