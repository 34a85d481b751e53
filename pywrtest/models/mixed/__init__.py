"""Mixed models, whose random effects are penalised columns.

`_laplace` fits a generalized mixed model with its variance parameters given, and `_scores` is its
`ScoreModel`. `models/dependence/_random_effects.py` finds which groups of rows are independent.
"""
