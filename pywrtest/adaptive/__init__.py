"""The default test, `spec_test`. It knows a model only as a `ScoreModel`.

For a *test function* w of the covariates, the sum of w times the model's scores has mean zero if
the model is right. The test computes that sum for hundreds of functions, combines the sums into one
statistic, and calibrates the statistic by the bootstrap.

The functions are grouped in these steps. A *shape*, such as a hinge, makes a *set* of raw
*features* for each covariate. A set's features are made orthogonal to the model, which gives its
test functions. A *joint test* combines some of those. A *component* is all the joint tests that
share a label, such as "curvature in x". A *finding* is a component that the diagnosis reports.
A *search* tries all the components in one fit of the model. If the variances seem unequal there are
two searches, with and without weights.

Read `models/interface/` first, then `_run.py`, and then these, beside docs/method.md:

basis
    The test functions.
statistic
    Their sums, the variances of those sums, and the statistic.
blocks
    The same for many rows, which are drawn in blocks.
diagnosis
    What was found, how large it is, and what to fit instead.
impact
    How far the findings move the effect of each variable.
influence
    The few outlying rows without which the verdict changes.
"""
