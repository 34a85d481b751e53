"""`spec_test` on panels and series: its size, its power, and the guard. Real covariates need R.

The constants of the method were chosen on Guns, Gasoline, Crime and USMacroSW, and on other seeds.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dependent_designs import (
    DEPARTURES,
    adjusted_reset,
    mixed,
    panel,
    robust_reset,
    series,
    spec,
    spec_on_rows,
    warns,
    with_null,
)
from study import Study, main, print_means, print_sizes
from warning_designs import LAWS, dependent, independent, measured

from pywrtest.inputs._validation import as_model
from pywrtest.simulation import Design

SEED = 2031

PANELS = [
    ("Fatalities", 48, "correlated", "pooled"),
    ("Fatalities", 48, "heteroscedastic", "both effects"),
    ("Fatalities", 20, "skewed", "pooled"),
    ("Fatalities", 20, "slopes", "within"),
    ("Fatalities", 48, "correlated", "within, time"),
    ("Fatalities", 10, "heteroscedastic", "pooled"),
    ("Produc", 48, "heteroscedastic", "pooled"),
    ("Produc", 20, "skewed", "both effects"),
    ("Produc", 20, "correlated", "pooled, time"),
    ("Produc", 12, "correlated", "within"),
    ("EmplUK", 140, "heteroscedastic", "both effects"),
    ("EmplUK", 30, "correlated", "pooled"),
    ("Grunfeld", 10, "correlated", "pooled"),
    ("Grunfeld", 10, "heteroscedastic", "within"),
    ("Cigar", 20, "two-way", "pooled, two-way"),
    ("Cigar", 4, "correlated", "within, time"),
    ("sleepstudy", 18, "slopes", "pooled"),
    ("unequal 10", 20, "heteroscedastic", "pooled"),
    ("unequal 10", 50, "skewed", "within"),
    ("unequal 10", 10, "correlated", "pooled"),
    ("equal 2", 300, "skewed", "within"),
    ("equal 3", 100, "independent", "both effects, rows"),
    ("equal 20", 25, "two-way", "pooled, two-way"),
    ("equal 10", 40, "two-way", "pooled, two-way"),
    ("equal 8", 30, "heteroscedastic", "nonlinear"),
]
LARGE_PANELS = [
    ("unequal 520", 20, "heteroscedastic", "pooled"),
    ("equal 4", 2600, "correlated", "both effects"),
]
MIXED = [
    ("sleepstudy", 18, "slopes"),
    ("Fatalities", 48, "heteroscedastic"),
    ("unequal 10", 20, "skewed"),
]
ERRORS = ["AR 0", "AR 0.5", "AR 0.9", "MA 0.8", "seasonal 4", "seasonal 12", "GARCH 0.5"]
SERIES = [
    *(("USMacroG", n, errors, "plain") for n in (100, 200) for errors in ERRORS),
    *(("persistent", n, errors, "plain") for n in (100, 200) for errors in ERRORS[2::2]),
    ("Seatbelts", 100, "AR 0.9", "plain"),
    ("Seatbelts", 200, "seasonal 12", "plain"),
    ("trending", 200, "AR 0.9", "plain"),
    ("persistent", 100, "MA -0.5", "plain"),
    ("persistent", 200, "skewed 0.5", "heteroscedastic"),
    ("persistent", 200, "overlapping 4", "feedback"),
    ("USMacroG", 200, "AR 0.7", "gaps"),
    ("USMacroG", 100, "AR 0", "lagged response"),
    ("USMacroG", 200, "AR 0.5", "lagged response"),
    ("persistent", 100, "AR 0.5", "lagged response"),
]
# With the size of the departure, which puts the power of the better test in the middle.
ALTERNATIVES = [
    (panel, "Fatalities", 48, "correlated", "pooled", 0.45),
    (panel, "Produc", 48, "correlated", "both effects", 0.15),
    (panel, "equal 8", 30, "correlated", "within", 0.18),
    (series, "USMacroG", 200, "AR 0.5", "plain", 0.35),
    (series, "persistent", 200, "AR 0.7", "plain", 0.25),
]
INDEPENDENT = [
    (panel, "EmplUK", 50, "independent", "pooled", 0.2),
    (panel, "equal 5", 50, "independent", "pooled", 0.24),
    (series, "USMacroG", 200, "AR 0", "plain", 0.26),
    (series, "persistent", 200, "AR 0", "plain", 0.26),
]


def design(
    generate: Any, source: str, count: int, errors: str, *fit: str, **options: Any
) -> Design:
    """`count` is the number of clusters, or of periods."""
    labels = {"count": count, "errors": errors, "fit": fit[0] if fit else "mixed", **options}
    return Design(source, partial(generate, source, count, errors, *fit, **options), **labels)


def alternatives(cells: list[tuple[Any, ...]], means: list[str]) -> list[Design]:
    return [
        design(partial(with_null, generate), *cell, mean=mean, size=size * (mean != "none"))
        for generate, *cell, size in cells
        for mean in means
    ]


def sorted_rows(shape: str, rng: Any) -> dict[str, Any]:
    """Independent errors, on rows sorted by x, beside two factors that mean nothing."""
    x = np.sort(rng.uniform(-2, 2, 200))
    bend = {"none": 0, "square": x**2, "step": x > 0.5, "wave": np.cos(3 * x)}[shape]
    X = pd.DataFrame({"x": x, "z": rng.normal(size=200)})
    data = X.assign(y=x + bend + 0.4 * rng.normal(size=200), firm=rng.integers(0, 40, 200))
    return {"model": as_model("y ~ x + z", data.assign(town=rng.choice(list("abcdefghijkl"), 200)))}


def summary(rates: pd.DataFrame) -> None:
    wrong = rates[rates["mean"] != "none"].select_dtypes(float).drop(columns="size")
    print_means(rates, ["design", "count", "errors", "fit"], list(wrong.columns))
    print("Means over the departures:", wrong.mean().round(3).to_dict())


STUDIES = {
    "panel-size": Study(
        [design(panel, *cell) for cell in PANELS + LARGE_PANELS]
        + [design(mixed, *cell) for cell in MIXED],
        {"spec": spec},
        1000,
        39,
        print_sizes,
        SEED,
    ),
    "serial-size": Study(
        [design(series, *cell) for cell in SERIES], {"spec": spec}, 1000, 39, print_sizes, SEED
    ),
    "dependent-power": Study(
        alternatives(ALTERNATIVES, list(DEPARTURES)),
        {"spec": spec, "RESET": robust_reset, "RESET at 5%": adjusted_reset},
        100,
        39,
        summary,
        SEED,
    ),
    "dependent-reset": Study(
        alternatives(ALTERNATIVES, ["none"]), {"RESET": robust_reset}, 1000, None, seed=SEED
    ),
    "dependent-cost": Study(
        alternatives(INDEPENDENT, ["square", "interaction", "wave"]),
        {"with the option": spec, "without": spec_on_rows},
        200,
        39,
        summary,
        SEED,
    ),
    "guard": Study(
        [
            design(series, "USMacroG", n, e, "plain")
            for n in (100, 200)
            for e in ("AR 0", "GARCH", "AR 0.5")
        ]
        + [design(panel, "Fatalities", 48, e, "pooled") for e in ("independent", "correlated")]
        + [
            Design(
                "sorted by x",
                partial(sorted_rows, shape),
                count=200,
                errors="independent",
                fit=f"bend: {shape}",
            )
            for shape in ("none", "square", "step", "wave")
        ],
        {"warns": warns},
        1000,
        None,
        seed=SEED,
    ),
    "guard-families": Study(
        [
            Design(law, partial(independent, law, n, real), n=n, rows=f"independent, {source}")
            for law in LAWS
            for source, real, n in [("simulated", False, 800), ("real", True, 200)]
        ]
        + [
            Design("normal", partial(measured, shape, 500), n=500, rows=f"measurement, {shape}")
            for shape in ("step", "wave", "response")
        ]
        + [
            Design(law, partial(dependent, law, kind, 600), n=600, rows=f"dependent {kind}")
            for law in ("normal", "one mistyped", "15% events", "sparse counts")
            for kind in ("groups", "rows")
        ],
        {"warns": warns},
        lambda design: 300 if "independent" in design.labels["rows"] else 100,
        None,
        seed=SEED,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
