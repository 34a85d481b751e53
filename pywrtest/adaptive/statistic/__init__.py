"""From the scores of a model to the statistic S.

`_search` plans the test, after `_weighting` has looked for unequal variances. `_sums` sums the
scores times each test function, and estimates the variance of each sum. `_scorer` does that for the
data and for each bootstrap draw, and `_evidence` turns the sums into Bayes factors. `_screen` adds
the squares of columns that are too many to search in full. Once all the draws are made,
`_calibration` checks each kind of departure against its own, and `_combination` gives S.
"""
