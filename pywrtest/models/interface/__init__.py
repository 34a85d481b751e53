"""The one interface between the models and the default test.

`_score_model` defines it, with the `Units` of `_units`, the gains of `_remainder` and the
suggestions of `_changes`. `_wrapper` is the base of a model that wraps another. `_problem` adds the
covariates to search, which makes all that the test is given.

`_equations` is for a model whose refit is no projection of its rows. `_likelihood` is what such a
model supplies to be fitted from a formula or from another library's fit, and
`_likelihood_scores` is the base of its `ScoreModel`.

A model with several linear predictors has a `Problem` for each of its parts or, if they share a
formula, the `JointScores` of `_joint_scores`. Its effects are read from the `Means` of `_means`.
"""
