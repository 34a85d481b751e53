"""The statistic of `spec_test` and its draws, against a twin that takes one function at a time."""

from collections import defaultdict
from itertools import combinations, product

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import problem_of
from scipy import stats

import pywrtest as wr
from pywrtest import _types
from pywrtest._parallel import Workers
from pywrtest.adaptive.basis import _along_fit, _shapes
from pywrtest.adaptive.blocks import _layout, _pilot, _products, _scorers
from pywrtest.adaptive.statistic import _calibration, _search
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.models._groups import Groups
from pywrtest.models.interface import _order
from pywrtest.models.least_squares._scores import IdenticalErrors, LeastSquares
from pywrtest.models.least_squares._variance import ResidualSizes

rest = literal.least_squares_residuals


def bounded(x, sample):
    for _ in range(2):
        centre, reach = x[sample].mean(), 2.25 * x[sample].std()
        x = x.clip(centre - reach, centre + reach)
    x = x.clip(x[sample].min(), x[sample].max())
    return (x - x[sample].mean()) / x[sample].std()


def mid_ranks(x):
    return (stats.rankdata((x / x.std()).round(8)) - 0.5) / len(x)


def slope_of(x, z):
    """Of the bounded z in x, where it is not clipped."""
    inside = (z > z.min()) & (z < z.max())
    return np.polyfit(x[inside], z[inside], 1)[0]


def terms(covariates, sample):
    """Shape, the numbers of leading functions tested, whether no factor is in it, and features."""
    linear, numbers, curvable = {}, {}, {}
    for name, column in covariates.items():
        x = column.to_numpy()
        if x.dtype == float:
            numbers[name] = bounded(x, sample)
            linear[name], curvable[name] = [numbers[name]], len(set(x)) > 2
        else:
            linear[name] = [(x == level) - np.mean(x == level) for level in set(x)]
        yield "trends", [None], name in numbers, linear[name]
        if curvable.get(name):
            z, order = numbers[name], x[sample].argsort()
            ranks = np.interp(x, x[sample][order], mid_ranks(x[sample])[order])
            yield "powers", [1, 2], True, [z**2 - 1, (z**3 - 3 * z) / 20]
            yield "waves", [3, 7], True, [np.cos(k * np.pi * ranks) / k for k in range(1, 9)]
            quartiles = np.interp([0.25, 0.5, 0.75], ranks[sample][order], x[sample][order])
            quartiles = (quartiles - x[inner := np.abs(z).argmin()]) * slope_of(x, z) + z[inner]
            for knot in quartiles[(quartiles > z.min() + 1e-6) & (quartiles < z.max() - 1e-6)]:
                yield "hinges", [None], True, [np.abs(z - knot)]
            near, far = sorted([z.min(), z.max()], key=abs)
            if abs(far) >= np.sqrt(2) * abs(near):
                pole = 1.11 * near - 0.1 * quartiles[1]
                yield "logarithms", [None], True, [np.log(np.abs(z - pole))]
    for a, b in combinations(linear, 2):
        products = [u * v for u, v in product(linear[a], linear[b])]
        yield "pairs", [None], a in numbers and b in numbers, products
    for (a, x), (b, z) in combinations(numbers.items(), 2):
        xx, zz = (x**2 - 1) * curvable[a], (z**2 - 1) * curvable[b]
        yield "curved_pairs", [None], True, [xx * z]
        yield "curved_pairs", [None], True, [x * zz]
        yield "pairs_of_squares", [None], True, [xx * zz]
        for sign in (-1, 1) if curvable[a] and curvable[b] else ():
            yield "ridges", [None], True, [np.abs(x + sign * z) ** 1.5]
    for x, z, u in combinations(numbers.values(), 3):
        yield "triples", [None], True, [x * z * u]
    for factor in set(linear) - set(numbers):
        squares = [x**2 - 1 for name, x in numbers.items() if curvable[name]]
        for term in squares + [x * z for x, z in combinations(numbers.values(), 2)]:
            yield "third_order_by_factors", [None], False, [term * d for d in linear[factor]]


def principal_functions(raw, nuisance, sample):
    """Combinations of `raw`, orthonormal in the sample, that the model does not nearly hold."""
    _, sizes, directions = np.linalg.svd(rest(nuisance[sample], raw[sample]), full_matrices=False)
    return [
        raw @ direction / size
        for size, direction in zip(sizes, directions, strict=True)
        if size > max(1e-4, 0.1 * np.linalg.norm(raw[sample] @ direction))
    ]


def covariate_groups(covariates, target, multiplier, nuisance, sample=slice(None)):
    """Prior, degrees of freedom, and functions as columns."""
    priors = {shape.sets.__name__: shape.priors.get(target) for shape in _shapes.SHAPES}
    by_shape = defaultdict(list)
    for shape, sizes, numeric, features in terms(covariates, sample):
        functions = principal_functions((features * multiplier).T, nuisance, sample)
        if functions and priors[shape]:
            by_shape[shape].append((functions, {len(functions[:size]) for size in sizes}, numeric))
    for shape, members in by_shape.items():
        for functions, sizes, _ in members:
            for size in sizes:
                prior = priors[shape] / len(members) / len(sizes)
                yield prior, size, rest(nuisance, np.transpose(functions[:size]))
    for diffuse in _shapes.DIFFUSE_SHAPES:
        members = [m for shape in diffuse.shapes for m in by_shape[shape.__name__] if m[2]]
        if len(members) > 1:
            W = np.transpose(
                [w for functions, _, _ in members for w in functions[: diffuse.leading]]
            )
            learnt = rest(nuisance[sample], W[sample])
            K = learnt @ learnt.T
            df = np.trace(K) ** 2 / (np.sum(K**2) - np.sum(K.diagonal() ** 2))
            yield diffuse.priors[target], df, rest(nuisance, W)


def functions_along(index):
    """Functions of the rank, made orthogonal over all the ranks and half-ranks."""
    grid = np.arange(1, 2 * len(index)) / (2 * len(index))
    score = stats.norm.ppf(grid).clip(-2.6, 2.6)
    line = np.column_stack([np.ones(len(grid)), score])
    powers = np.column_stack([(grid - 0.5) ** k for k in (2, 3)])
    waves = np.column_stack([np.cos(k * np.pi * grid) for k in range(2, 5)])
    sets = (powers, literal.powers(score), waves)
    table = np.column_stack(
        [*(w for one in sets for w in literal.basis(line, one)), score / score.std()]
    )
    return table[[np.abs(grid - rank).argmin() for rank in mid_ranks(index)]]


def fit_without_own_row(design, y, root, first_fit):
    """Each fitted value, less how far its own row moved it past its neighbours in `first_fit`."""

    def fit(rows):
        return np.linalg.lstsq((design * root[:, None])[rows], (y * root)[rows], rcond=None)[0]

    beta, places = fit(slice(None)), stats.rankdata(first_fit.round(9), "dense")
    index = design @ beta
    for i, place in enumerate(places):
        if np.sum(places == place) == 1:
            neighbours = design[np.abs(places - place) == 1].mean(axis=0)
            index[i] -= (design[i] - neighbours) @ (beta - fit(np.arange(len(y)) != i))
    return index


def bayes_factor(chi_squared, df, g=None):
    g = g or (6 + 3 * np.sqrt(df)) / df
    return stats.chi2.pdf(chi_squared, df, scale=1 + g) / stats.chi2.pdf(chi_squared, df)


def combine(groups, along, constant, target, kept):
    """S, from each group's prior, df and ratio to its null mean, and standardised scores."""
    tables = _along_fit.PRIORS if constant is None else _along_fit.PRIORS_WITHOUT_INTERCEPT
    for rows, prior in tables["variance" if target == "variance" else "plain"].items():
        if rows := [row for row in rows if row in kept]:
            groups = [*groups, (prior, len(rows), np.mean(along[rows] ** 2))]
    priors, factors = np.transpose([(p, bayes_factor(df * ratio, df)) for p, df, ratio in groups])
    others = np.average(factors, weights=priors)
    if constant is None:
        return np.log(others)
    shift = bayes_factor(constant**2, 1, g=3)
    like_signs = 1 + 0.67 * np.tanh(1.5 * constant) * np.tanh(1.2 * along[0])
    return np.log(0.055 * shift + 0.02 * others + 0.925 * like_signs * shift * others)


class Twin:
    """A weighted fit is a plain fit of rescaled rows."""

    def __init__(self, design, y, w, target):
        self.design, self.y, self.root, self.target = design, y, np.sqrt(w), target
        self.scaled, ones = design * self.root[:, None], np.ones(len(y))
        self.leverage = np.diag(self.scaled @ np.linalg.pinv(self.scaled))
        e = rest(self.scaled, y * self.root)
        self.fitted, self.sd = y - e / self.root, np.sqrt(np.mean(e**2) / w)
        self.residuals = (y - self.fitted) / self.sd
        self.multiplier, self.nuisance, self.constant = ones, ones[:, None], None
        if target == "mean":
            self.multiplier, self.nuisance = self.root, self.scaled
            if np.linalg.norm(outside := rest(self.scaled, self.root)) > 1e-8:
                self.nuisance, self.constant = np.column_stack([self.scaled, self.root]), outside
        sizes = np.abs(self.residuals) ** 1.5
        self.scores = rest(self.nuisance, self.residuals if target == "mean" else sizes)

    def kept_along(self, sample=slice(None)):
        """None without a clear signal, and none that the model all but holds."""
        slopes = (self.design @ np.linalg.pinv(self.scaled) * (self.sd * self.root)[0])[sample]
        if (
            self.fitted[sample].var()
            <= (2 + 4 / max(self.design.shape[1] - 1, 1)) * slopes.var(axis=0).sum()
        ):
            return []
        W = functions_along(self.fitted[sample]) * self.multiplier[sample, None]
        shares = np.sum(rest(self.nuisance[sample], W) ** 2, axis=0) / np.sum(W**2, axis=0)
        return np.flatnonzero(shares >= 0.01)

    def by_rows(self, covariates, robust, observed):
        n, scores, r = len(self.design), self.scores, self.residuals
        spread = scores - (self.target == "variance") * np.mean(1.5 * r / np.sqrt(np.abs(r))) * r
        variances, own_share = np.full(n, spread @ spread / (n - self.nuisance.shape[1])), 1
        if robust:
            variances = scores**2
            own_share = n / (n + 2000)

        def variance_of(W):
            own, pooled = variances @ W**2, variances.mean() * np.sum(W**2, axis=0)
            return np.sum(own_share * own + (1 - own_share) * pooled)

        groups = []
        for prior, df, W in covariate_groups(
            covariates, self.target, self.multiplier, self.nuisance
        ):
            ratio = np.sum((scores @ W) ** 2) / variance_of(W)
            groups.append((prior, df, ratio))
        W = functions_along(fit_without_own_row(self.design, self.y, self.root, observed.fitted))
        W = rest(self.nuisance, W * self.multiplier[:, None])
        along = scores @ W / np.sqrt([variance_of(w[:, None]) for w in W.T])
        constant = self.constant
        if constant is not None:
            constant = constant @ self.residuals / np.sqrt(variances @ constant**2)
        return combine(groups, along, constant, self.target, observed.kept_along())

    def pilot_functions(self, pilot):
        beta = np.linalg.lstsq(self.scaled[pilot], (self.y * self.root)[pilot], rcond=None)[0]
        W = functions_along(self.design @ beta) * self.multiplier[:, None]
        others = np.setdiff1d(np.arange(len(W)), pilot)
        W[others], W[pilot] = rest(self.nuisance[others], W[others]), 0
        return W

    def block_sums(self, W, blocks):
        r, sums = self.residuals, np.array([self.scores[rows] @ W[rows] for rows in blocks])
        if self.target == "mean":
            return sums
        # A block moves the fit, which changes the expected size of every residual.
        slope, hat = (
            np.mean(1.5 * r / np.sqrt(np.abs(r))),
            self.scaled @ np.linalg.pinv(self.scaled),
        )
        return sums - slope * np.array([hat[:, rows] @ r[rows] @ W for rows in blocks])

    def by_blocks(self, covariates, blocks, sample, pilots, all_signs):
        found = covariate_groups(covariates, self.target, self.multiplier, self.nuisance, sample)
        found = [(prior, df, self.block_sums(W, blocks)) for prior, df, W in found]
        along, shift = self.block_sums(sum(map(self.pilot_functions, pilots)), blocks), None
        if self.constant is not None:
            shift = np.array([self.constant[rows] @ self.residuals[rows] for rows in blocks])
        for signs in all_signs:
            groups = [(p, df, np.sum((signs @ S) ** 2) / np.sum(S**2)) for p, df, S in found]
            constant = None if shift is None else signs @ shift / np.linalg.norm(shift)
            yield combine(
                groups,
                signs @ along / np.linalg.norm(along, axis=0),
                constant,
                self.target,
                self.kept_along(sample),
            )


# The covariates in the model, those left out, and how it is fitted.
CASES = {
    "plain": ("abl", "", {}),
    "one covariate": ("a", "", {}),
    "weights": ("ab", "", {"weights": True}),
    "no intercept": ("al", "", {"intercept": False}),
    "weights and no intercept": ("ab", "", {"weights": True, "intercept": False}),
    "a factor and a dummy": ("agd", "", {}),
    "left out": ("a", "lg", {}),
    "ties in the fit": ("kd", "a", {"rounded": True}),
}


def build_case(case, n, target):
    """The model, its covariates, and a function from a response to its twin."""
    inside, outside, options = CASES[case]
    rng = np.random.default_rng(list(CASES).index(case))
    frame = pd.DataFrame({"a": rng.normal(size=n), "b": rng.uniform(size=n)}).assign(
        l=rng.lognormal(size=n), g=rng.choice(list("pqr"), n), d=1.0 * (rng.random(n) < 0.4)
    )
    frame["k"] = rng.choice([0.0, 1, 2, 4, 7], n)
    y = (0.3 + frame.a + 0.2 * frame.a**2 + frame.d + rng.exponential(size=n)).to_numpy()
    y = y.round() if options.get("rounded") else y
    w = rng.uniform(0.3, 3, n) if options.get("weights") else np.ones(n)
    X, intercept = frame[list(inside)], options.get("intercept", True)
    design = pd.get_dummies(X, drop_first=True).to_numpy(float)
    design = np.column_stack([np.ones(n), design]) if intercept else design
    model = wr.linear_model(X, y, weights=w, intercept=intercept)
    return model, frame[list(inside + outside)], lambda y=y: Twin(design, y, w, target)


@pytest.fixture(autouse=True)
def unweighted(monkeypatch):
    """test_weighting.py checks the estimated weights, and test_calibration.py the calibration."""
    monkeypatch.setattr(_calibration, "_LENIENCE", 1e100)
    monkeypatch.setattr(_search, "estimate_weighting", lambda *arguments: None)


def recording(function, record):
    def recorded(*arguments):
        record.extend(values := function(*arguments))
        return values

    return recorded


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("target", "errors"),
    [("mean", "heteroscedastic"), ("mean", "iid"), ("variance", "heteroscedastic")],
)
def test_the_statistic_and_its_draws(monkeypatch, case, target, errors):
    robust, drawn = target == "mean" and errors != "iid", []
    kind = LeastSquares if robust else IdenticalErrors
    monkeypatch.setattr(kind, "draw_errors", recording(kind.draw_errors, drawn))
    model, covariates, twin = build_case(case, 70, target)
    options = {"target": target, "errors": errors, "covariates": covariates}
    result, observed = wr.spec_test(model, **options, n_boot=19, rng=0, n_jobs=1), twin()
    assert result.statistic == pytest.approx(
        observed.by_rows(covariates, robust, observed), abs=1e-6
    )
    for k in (0, 18):
        refitted = twin(observed.fitted + observed.sd * drawn[k])
        expected = refitted.by_rows(covariates, robust, observed)
        assert result.null_distribution[k] == pytest.approx(expected, abs=1e-6)
    if robust:  # each row has its own error with a sign, or another's
        own = observed.residuals / np.sqrt(1 - observed.leverage)
        signed = np.isclose(np.abs(drawn), np.abs(own))
        assert signed.mean() > 0.45
        assert np.isin(np.array(drawn)[~signed].round(6), (own - own.mean()).round(6)).all()
    assert result.pvalue == (1 + np.sum(result.null_distribution >= result.statistic)) / 20


def use_blocks(monkeypatch, rows, count):
    """In double precision; test_shortcuts.py compares the two."""
    monkeypatch.setattr(_layout, "N_BLOCKS", count)
    monkeypatch.setattr(_layout, "MAX_ROWS_DRAWN_SINGLY", rows)
    monkeypatch.setattr(_layout, "MAX_TRAINING_ROWS", rows)
    monkeypatch.setattr(_types, "FAST", np.float64)


def cut(order, count):
    return np.split(order, np.arange(1, count) * len(order) // count)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("target", "halves"), [("mean", False), ("mean", True), ("variance", False), ("variance", True)]
)
def test_the_statistic_and_its_draws_in_blocks(monkeypatch, case, target, halves):
    n, drawn, ordered = 307, [], []
    use_blocks(monkeypatch, 150, 70)  # uneven blocks, in more than one chunk
    monkeypatch.setattr(_scorers, "signs", recording(_scorers.signs, drawn))
    monkeypatch.setattr(_order, "order_by", recording(_order.order_by, ordered))
    monkeypatch.setattr(_pilot, "use_cross_fitting", lambda *arguments: halves)
    model, covariates, twin = build_case(case, n, target)
    options = {"weight_type": "precision"} if "weights" in case else {}
    result = wr.spec_test(
        model, target=target, covariates=covariates, n_boot=19, rng=0, n_jobs=1, **options
    )
    assert np.all(np.diff(model.response[ordered]) >= 0)
    order, twin = np.array(ordered)[_layout.fixed_permutation(n)], twin()
    signs = [np.ones(70), *np.divide(drawn[:2], np.sqrt(1 - twin.nuisance.shape[1] / n))]
    pilots = np.split(order, [153]) if halves else [order[:30]]
    expected = twin.by_blocks(covariates, cut(order, 70), order[:150], pilots, signs)
    assert_allclose([result.statistic, *result.null_distribution[:2]], list(expected), atol=1e-6)
    assert "70 blocks" in result.variant


@pytest.mark.parametrize("variance", [None, "power"])
def test_a_block_counts_for_what_a_refit_without_it_would_lose(monkeypatch, variance):
    """The mean matters to the sizes if the errors are skewed, or the variance is its power."""
    n, count, rng = 4000, 40, np.random.default_rng(0)
    use_blocks(monkeypatch, 2000, count)
    X = rng.uniform(-1, 1, (n, 2))
    mean = 10 + 2 * X.sum(axis=1)
    y = mean + (0.4 * mean * rng.normal(size=n) if variance else rng.exponential(size=n))

    def problem(rows):
        model = wr.linear_model(X[rows], y[rows])
        return problem_of(model, target="variance", variance=variance)

    def score(rows):
        null = problem(rows).model.null
        nuisance = np.log(null.fitted)[:, None] ** ([0, 1] if variance else [0])
        return weight[rows] @ rest(nuisance, np.abs(null.residuals) ** 1.5)

    def error():
        workers = Workers.from_options(1, False)
        blocks = Groups("rows", np.arange(count).repeat(n // count)[order.argsort()])
        cells = blocks.split_columns(search.model.scores[:, None])
        sums = _products.cell_products(
            search, cells, order, [_pilot.Pilot.of(search.model, order[:400])], workers
        )[1][0]
        return np.std(sums - lost) / np.std(lost)

    order = _layout.fixed_permutation(n)
    whole = problem(np.arange(n))
    search = plan_searches(whole, order[:2000])[-1]
    weight = search.dictionary.evaluate(np.arange(1))[0]
    lost = [score(order) - score(np.setdiff1d(order, rows)) for rows in cut(order, count)]
    corrected = error()
    monkeypatch.setattr(ResidualSizes, "drift", np.zeros(n))
    assert corrected < 0.1 and corrected < error() / 3
