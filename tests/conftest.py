"""Settings and fixtures shared by the tests."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import pywrtest as wr

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of data sets that the project may not copy."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the baseball and NIST data are not in ../shared/data")
    return folder


@pytest.fixture
def frame():
    """Sixty complete rows of mixed types, with a mean that is linear in x and z."""
    rng, n = np.random.default_rng(0), 60
    x, z = rng.normal(size=n), rng.uniform(1, 3, n)
    return pd.DataFrame(
        {
            "y": 4 + x + z + rng.normal(size=n),
            "x": x,
            "z": z,
            "other": rng.normal(size=n),
            "g": rng.choice(list("abc"), n),
            "k": rng.integers(1, 4, n),
            "flag": rng.random(n) > 0.5,
        }
    )


@pytest.fixture
def gappy(frame):
    """The same with gaps: x in rows 3 and 7, g in row 5, k in row 9 and y in row 11."""
    gaps = {"x": [3, 7], "g": [5], "k": [9], "y": [11]}
    return frame.assign(**{c: frame[c].mask(frame.index.isin(rows)) for c, rows in gaps.items()})


RESAMPLING = ["spec_test", "cvm_test", "zheng_test", "pcvm_test", "dcov_test"]


def _quick(name):
    return partial(getattr(wr, name), **({"n_boot": 39, "rng": 0} if name in RESAMPLING else {}))


@pytest.fixture(params=[*RESAMPLING, "tcvm_test"])
def run(request):
    """Each test in turn, seeded and with few draws."""
    return _quick(request.param)


@pytest.fixture(params=RESAMPLING)
def resample(request):
    """The same, for the tests that have a bootstrap."""
    return _quick(request.param)


LIBRARY_PATH = os.environ.get("LD_LIBRARY_PATH", "")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    """Starting rpy2 puts R's libraries first, and child Pythons then load the wrong ones."""
    os.environ["LD_LIBRARY_PATH"] = LIBRARY_PATH


# These tests need an environment of their own; see `make survival-libraries`.
collect_ignore = ["survival/libraries.py"]
