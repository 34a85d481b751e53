"""Print the range of every study of size, and draw them in docs/images/sizes.png."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from study import HERE, markdown

# A label, the studies, and the start of the test's name.
ROWS = [
    ("spec_test, least squares", ["size-spec", "series-size-spec"], "spec"),
    ('spec_test, errors="iid"', ["size-iid"], "spec"),
    ("spec_test, in blocks", ["many-rows"], "spec"),
    ("spec_test, variance", ["variance-size-spec", "variance-limits-spec"], "spec"),
    ("spec_test, panels", ["panel-size"], "spec"),
    ("spec_test, series", ["serial-size"], "spec"),
    ("spec_test, generalized", ["glm-size"], "spec"),
    ("spec_test, sparse", ["sparse-size"], "spec"),
    *(
        row
        for test in ("CvM", "TCvM")
        for row in [
            (
                f"{test.lower()}_test, mean",
                ["size-paper", "variance-size", "series-size-mean"],
                f"{test}(, mean)?",
            ),
            (
                f"{test.lower()}_test, variance",
                ["variance-size", "series-size-variance", "variance-limits"],
                f"{test}(, variance)?",
            ),
        ]
    ),
]


def cells(studies: list[str], test: str) -> pd.DataFrame:
    table = pd.concat(pd.read_csv(HERE / "results" / f"{name}.csv") for name in studies)
    return table[table["test"].str.fullmatch(f"{test}(, iid)?")]


def main() -> None:
    figure, lines = Figure(figsize=(8, 4.6), layout="constrained"), []
    axes = figure.subplots()
    for place, (label, studies, test) in enumerate(ROWS):
        table = cells(studies, test)
        rates, counts = table["rejection_rate"], table["replications"] + table["failed"]
        axes.scatter(rates, place + np.linspace(-0.25, 0.25, len(rates)), s=12, color="#1f5f99")
        lines.append(
            {
                "test": label,
                "designs": len(rates),
                "least": rates.min(),
                "mean": rates.mean(),
                "most": rates.max(),
                "replications": " or ".join(f"{count:,}" for count in sorted(set(counts))),
                "studies": ", ".join(studies),
            }
        )
    axes.axvline(0.05, color="0.3", linewidth=0.8)
    axes.set_yticks(range(len(ROWS)), [label for label, *_ in ROWS])
    axes.set(
        xlim=(0, 0.11),
        xlabel="share of true models rejected at level 0.05; a point for each design",
    )
    axes.invert_yaxis()
    figure.savefig(
        HERE.parent / "docs" / "images" / "sizes.png", dpi=100, metadata={"Software": None}
    )
    print(markdown(pd.DataFrame(lines)))


if __name__ == "__main__":
    main()
