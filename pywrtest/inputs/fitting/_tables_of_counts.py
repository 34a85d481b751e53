"""Whether rows with whole-number weights are a table of counts, or a sample of individuals.

A table lists each response once for each pattern of the covariates, and its weights say how often
that occurred. In a sample the rows themselves vary by chance. The two are told apart by that alone,
so that a wrong model is not mistaken for either.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from pywrtest._types import Array, Indices

# In a table, the odds that one more row of a pattern has no row of the other outcome to match it.
_ODDS_OF_UNMATCHED = (0.1, 0.4)
# A sample in which chance would make this many ties has none less than once in a hundred times.
_TELLING_TIES = 5
_ODDS_FOR_SAMPLE = 20  # Counts that are taken for sampling weights cost only power.


def patterns_of(columns: list[np.ndarray]) -> Indices:
    """Number the distinct rows of some columns."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        own, levels = pd.factorize(column)
        codes, distinct = pd.factorize(codes * (len(levels) + 1) + own)
        if len(distinct) == len(codes):
            break
    return codes


def is_table_of_outcomes(patterns: Indices, outcomes: Array, counts: Array) -> bool:
    """Say whether the outcomes, of 0 or 1, are likelier in a table than in a sample.

    A table has about as many rows of each outcome in a pattern, and exactly as many unless it has
    empty cells. A pattern has only one row if all the individuals that it counts were alike.
    """
    if outcomes.min() == outcomes.max():
        return False
    sizes = np.bincount(patterns)
    ones = np.bincount(patterns, outcomes)[sizes > 1]
    is_alone = sizes[patterns] == 1
    sizes = sizes[sizes > 1]
    if not len(sizes):
        return False
    as_sample = stats.binom.logpmf(ones, sizes, outcomes.mean()).sum()
    as_table = max(_log_chance_of_balance(ones, sizes, odds) for odds in _ODDS_OF_UNMATCHED)

    # The chance that the rest of a lone row's count share its outcome, if the probabilities of the
    # patterns have a wide beta distribution around their mean.
    mean = np.average(outcomes, weights=counts)
    own = np.where(outcomes[is_alone] == 1, mean, 1 - mean)
    alike = special.betaln(own + counts[is_alone], 1 - own) - special.betaln(own + 1, 1 - own)
    return bool(as_table + alike.sum() > as_sample)


def _log_chance_of_balance(ones: Array, sizes: Indices, odds: float) -> float:
    """Return the log likelihood, if each unmatched row of a pattern multiplies it by `odds`."""
    totals = np.where(sizes % 2, 2 * odds, 1 + odds**2) / (1 - odds**2)
    return float(np.sum(np.abs(2 * ones - sizes) * np.log(odds) - np.log(totals)))


def is_table_of_categories(patterns: Indices, codes: Indices) -> bool:
    """Say whether the categories are shared far more evenly within the patterns than in a sample.

    A table lists all the categories once for a pattern, or several times if it has variables that
    the model leaves out. Some of its cells may be empty.
    """
    count, sizes = codes.max() + 1, np.bincount(patterns)
    cells, rows = np.unique(patterns * count + codes, return_counts=True)
    owners, shares = cells // count, np.bincount(codes)[cells % count] / len(codes)
    lists = np.zeros(len(sizes))
    np.maximum.at(lists, owners, rows)
    as_sample = np.bincount(owners, rows * np.log(shares) - special.gammaln(rows + 1))
    as_sample += special.gammaln(sizes + 1)
    as_table = np.bincount(owners, _log_choose(lists[owners], rows))
    as_table -= _log_choose(lists * count, sizes)
    as_table += (lists - np.ceil(sizes / count)) * np.log(_ODDS_OF_UNMATCHED[0])
    return bool(np.sum((as_table - as_sample)[sizes > 1]) > np.log(_ODDS_FOR_SAMPLE))


def _log_choose(n: Array, k: Indices) -> Array:
    return np.asarray(-special.betaln(k + 1, n - k + 1) - np.log(n + 1))


def is_table_of_values(patterns: Indices, response: Array) -> bool:
    """Say whether no pattern has a response twice, though in a sample several would."""

    def tied_pairs(codes: Indices) -> float:
        sizes = np.bincount(codes)
        return float(sizes @ (sizes - 1.0)) / 2

    n = len(response)
    chance_of_tie = tied_pairs(patterns_of([response])) / max(n * (n - 1) / 2, 1)
    expected = chance_of_tie * tied_pairs(patterns)
    return expected >= _TELLING_TIES and not tied_pairs(patterns_of([patterns, response]))
