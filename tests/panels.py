"""A panel, and ways to compare results, for the tests of dependent errors."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pywrtest as wr


def make_panel(seed=0, firms=25, years=12):
    """Unbalanced and sorted, with a true mean and an error shared within each firm."""
    rng, n = np.random.default_rng(seed), firms * years
    firm = np.repeat(np.arange(firms), years)
    data = pd.DataFrame(
        {
            "firm": [f"f{k:03}" for k in firm],
            "year": np.tile(2000 + np.arange(years), firms),
            "region": np.array(list("abc"))[firm % 3],
            "size_": rng.normal(size=firms)[firm],
            "x": rng.normal(size=n) + rng.normal(size=firms)[firm],
            "z": 0.3 * rng.normal(size=n) + rng.normal(size=firms)[firm],
            "w": rng.uniform(0.5, 2, n),
            "flag": rng.random(n) < 0.5,
        }
    )
    data["y"] = data.x + data.z + rng.normal(size=firms)[firm] + rng.normal(size=n)
    return data[rng.random(n) > 0.1].reset_index(drop=True)


def quick(*arguments, **options):
    return wr.spec_test(*arguments, **{"n_boot": 39, "rng": 1} | options)


def assert_same(a, b, tolerance=1e-7):
    assert a.nobs == b.nobs
    assert_allclose(*([r.statistic, *r.null_distribution] for r in (a, b)), tolerance, tolerance)
