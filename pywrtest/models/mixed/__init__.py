"""Mixed models, whose random effects are penalised columns.

`_terms` finds what is independent among nested or crossed random effects. `_laplace` fits a
generalized mixed model with its variance parameters given, and `_scores` is its `ScoreModel`.
`_crossed` draws for two ways of clusters.
"""
