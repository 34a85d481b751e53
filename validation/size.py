"""How often each test of the mean rejects a true model, at level 0.05."""

from functools import partial

import rivals
from designs import SD, heteroscedastic_nulls, homoscedastic_nulls, true_mean
from study import Study, main, print_sizes

import pywrtest as wr

UNEQUAL = list(SD)[1:4]
TWO_HUMPS = [true_mean(n, p, errors="two humps") for n, p in [(150, 3), (600, 22)]]
PRINTED = ["weight", "bandwidth", "stop", "truncation", "scale", "small_sample"]

STUDIES = {
    "size-paper": Study(
        homoscedastic_nulls() + TWO_HUMPS,
        {"CvM": "cvm", "TCvM": "tcvm"},
        2000,
        99,
        print_sizes,
        seed=2027,
    ),
    # A narrow kernel makes the score less like a line, and so exposes an overfitted weight.
    "size-printed": Study(
        [
            true_mean(100, 10),
            *(true_mean(150, 3, errors=e) for e in ("normal", "exponential", "two humps")),
        ],
        {
            "TCvM": "tcvm",
            "TCvM, bandwidth 0.15": partial(wr.tcvm_test, bandwidth=0.15),
            "TCvM, all but overfit": partial(wr.tcvm_test, as_printed=PRINTED),
            "as printed": partial(wr.tcvm_test, as_printed=True),
        },
        1000,
        None,
        print_sizes,
    ),
    "size-spec": Study(
        homoscedastic_nulls() + heteroscedastic_nulls(),
        {"spec": "spec"},
        1000,
        39,
        print_sizes,
        seed=2027,
    ),
    "size-iid": Study(
        [
            true_mean(30, 3),
            true_mean(100, 10, errors="t3"),
            true_mean(100, 10, x="log-normal", errors="exponential"),
        ],
        {"spec, iid": partial(wr.spec_test, errors="iid")},
        2000,
        39,
        print_sizes,
    ),
    # Why the paper's tests are not the default.
    "size-unequal": Study(
        [true_mean(100, 10, sd=sd) for sd in UNEQUAL],
        {"RESET": rivals.reset, "TCvM": "tcvm", "CvM": "cvm"},
        1000,
        99,
    ),
    # The rule of reestimate="auto" takes the coefficients alone from n = 20 p.
    "size-reestimate": Study(
        [
            true_mean(n, p, mean=mean)
            for n, p in [(100, 30), (100, 10), (200, 10)]
            for mean in ("linear", "none")
        ],
        {what: partial(wr.cvm_test, reestimate=what) for what in ("coefficients", "directions")},
        1000,
        99,
    ),
    "size-tcvm-large": Study(
        [true_mean(n, 5, errors=e) for n in (1000, 5000) for e in ("t3", "exponential")],
        {"TCvM": "tcvm"},
        2000,
        None,
        print_sizes,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
