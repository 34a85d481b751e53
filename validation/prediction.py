"""Cross-validated error on public data, before and after `suggest_model`. It needs R and mgcv.

The search is run afresh in each training fold. The error is the mean square for least squares, on
the response's own scale, and the mean deviance otherwise. The constants were chosen on other
data, but the suggestions on these were read while the method was written.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib import Parallel, delayed
from patsy import PatsyError
from public_data import dataset
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from study import HERE, markdown

import pywrtest as wr

FOLDS = 10
MAX_ROWS = 3000
# name: package, family, the response and then the covariates
DATA = {
    "CPS1988": ("AER", "gaussian", "log(wage) education experience ethnicity smsa region parttime"),
    "CASchools": ("AER", "gaussian", "read income english lunch calworks expenditure"),
    "HousePrices": ("AER", "gaussian", "price lotsize bedrooms bathrooms stories aircon garage"),
    "Wages": ("plm", "gaussian", "lwage exp wks ed sex union bluecol smsa"),
    "SLID": ("carData", "gaussian", "wages education age sex"),
    "Prestige": ("carData", "gaussian", "prestige education income women"),
    "Salaries": ("carData", "gaussian", "salary rank discipline yrs_since_phd yrs_service sex"),
    "airquality": ("datasets", "gaussian", "Ozone Solar_R Wind Temp"),
    "diamonds": ("ggplot2", "gaussian", "log(price) carat depth table cut color clarity"),
    "mpg": ("ggplot2", "gaussian", "hwy displ cyl year drv"),
    "quakes": ("datasets", "poisson", "stations mag depth lat long"),
    "NMES1988": ("AER", "poisson", "visits hospital health chronic gender school insurance"),
    "SwissLabor": ("AER", "binomial", "participation income age education youngkids foreign"),
    "HMDA": ("AER", "binomial", "deny pirat hirat lvrat chist phist afam"),
}
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "poisson": sm.families.Poisson,
    "binomial": sm.families.Binomial,
}
LINKS = {name.lower(): link for name, link in vars(sm.families.links).items() if name[0].isupper()}
LINKS |= {"cauchit": LINKS["cauchy"], "inverse": LINKS["inversepower"]}
SCALES = {
    "np.log(y)": np.exp,
    "np.sqrt(y)": lambda z: np.maximum(z, 0) ** 2,
    "I(1 / y)": lambda z: 1 / np.maximum(z, z.mean() / 20),
}
GAM = """
given <- commandArgs(TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
term <- function(x) {
  k <- min(length(unique(d[[x]])) - 3, 10)
  if (is.numeric(d[[x]]) && k > 3) sprintf("s(%s, k = %d)", x, k) else x
}
f <- reformulate(sapply(setdiff(names(d), c("y", "fold")), term), "y")
family <- sub("poisson", "quasipoisson", given[2])
for (k in unique(d$fold)) {
  fit <- mgcv::bam(f, family, d[d$fold != k, ], discrete = TRUE)
  d$gam[d$fold == k] <- predict(fit, d[d$fold == k, ], type = "response")
}
cat(d$gam)
"""


def prepared(name: str, package: str, columns: str) -> pd.DataFrame:
    frame = dataset(package, name).rename(columns=lambda label: label.replace(".", "_"))
    response, *covariates = columns.split()
    y = frame.eval(response)
    y = y if pd.api.types.is_numeric_dtype(y) else 1 * y.str.lower().eq("yes")
    frame = frame[covariates].assign(y=y).dropna()
    frame = frame.sample(min(len(frame), MAX_ROWS), random_state=0, ignore_index=True)
    return frame.assign(fold=np.arange(len(frame)) % FOLDS)


def predicted(formula: str, family: str, link: Any, train: Any, test: Any) -> np.ndarray:
    """By statsmodels, from the formula as it stands."""
    chosen = FAMILIES[family](LINKS[link]()) if link else FAMILIES[family]()
    fit = smf.glm(formula, train, family=chosen).fit()
    mean, back = np.asarray(fit.predict(test)), SCALES.get(formula.split(" ~ ")[0])
    if back is None:
        return mean
    return back(mean[:, None] + np.asarray(fit.resid_response)).mean(axis=1)  # Duan's smearing


def boosted(family: str, train: Any, test: Any) -> np.ndarray:
    """The depth and the number of trees are chosen on a part of the training rows."""
    X = pd.get_dummies(pd.concat([train, test]).drop(columns=["y", "fold"])).to_numpy(float)
    binary = family == "binomial"
    kind = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    loss = {"gaussian": "squared_error", "poisson": "poisson", "binomial": "log_loss"}[family]
    shared = {"loss": loss, "min_samples_leaf": 5, "random_state": 0}
    trials = [
        kind(max_depth=depth, max_iter=300, early_stopping=True, validation_fraction=0.25, **shared)
        for depth in (2, 4)
    ]
    scores = [trial.fit(X[: len(train)], train.y).validation_score_ for trial in trials]
    best = int(scores[1].max() > scores[0].max())
    trees = max(int(scores[best].argmax()), 10)
    fit = kind(max_depth=trials[best].max_depth, max_iter=trees, early_stopping=False, **shared)
    fit.fit(X[: len(train)], train.y)
    return fit.predict_proba(X[len(train) :])[:, 1] if binary else fit.predict(X[len(train) :])


def additive(frame: pd.DataFrame, family: str) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "data.csv"), index=False)
        (script := Path(folder, "gam.R")).write_text(GAM)
        command = ["Rscript", str(script), str(path), family]
        return np.array(subprocess.check_output(command, text=True).split(), dtype=float)


def errors(name: str, package: str, family: str, columns: str) -> dict[str, Any]:
    """Each as a share of the first model's."""
    warnings.simplefilter("ignore")
    frame = prepared(name, package, columns)
    start = f"y ~ {' + '.join(columns.split()[1:])}"
    options = {"family": None if family == "gaussian" else family, "n_jobs": 1, "progress": False}
    means = pd.DataFrame(np.nan, frame.index, ["before", "after", "trees"])
    lengths, steps = [], []
    for k in range(FOLDS):
        train, test = frame[frame.fold != k], frame[frame.fold == k]
        search = wr.suggest_model(start, train, rng=k, n_boot=199, **options)
        lengths.append(len(search.formula))
        steps.append(len(search.steps))
        before = predicted(start, family, None, train, test)
        try:
            after = predicted(search.formula, family, search.link, train, test)
        except PatsyError:  # a value that the training rows lack has no level
            after = before
        means.loc[test.index] = np.column_stack([before, after, boosted(family, train, test)])
    means["GAM"] = additive(frame, family)
    y, low = frame.y.to_numpy(float), -np.inf if family == "gaussian" else 1e-4
    loss = means.apply(lambda mean: FAMILIES[family]().deviance(y, mean.clip(low).to_numpy()))
    effect = wr.spec_test(start, frame, rng=0, **options).effect_size
    shares = (loss[["after", "GAM", "trees"]] / loss["before"]).to_dict()
    sizes = {"steps": np.mean(steps), "characters": np.mean(lengths), "at first": len(start)}
    return {"data": name, "n": len(y), "family": family, **shares, "effect size": effect, **sizes}


def main() -> None:
    path = HERE / "results" / "prediction.csv"
    if "--report" not in sys.argv:
        rows = Parallel(-1)(delayed(errors)(name, *rest) for name, rest in DATA.items())
        pd.DataFrame(rows).round(4).to_csv(path, index=False)
    table = pd.read_csv(path)
    gain, gap = 1 - table["after"], (1 - table[["GAM", "trees"]].min(axis=1)).clip(0)
    print(markdown(table))
    print(f"Closed: {gain.sum() / gap.sum():.2f} of the summed gaps to the better rival")
    print(f"Data sets with half of the gap closed: {(gain >= gap / 2).sum()} of {len(table)}")
    print(f"Largest loss: {-gain.min():.3f}")
    print(table[["steps", "characters", "at first"]].mean().round(1).to_string())
    print(f"Effect size less the gain: {(table['effect size'] - gain).abs().mean():.3f} in size")


if __name__ == "__main__":
    main()
