"""Penalised columns beside a design, which is what random effects, smooths and a ridge all are.

The linear predictor is X beta + B u, and the loss gains half the sum of the squares of u. Any
quadratic penalty takes that form, once its root is moved into B and its null space into X.

`_columns` holds B, and whitens by it. `_fit` fits a family with that penalty given. `_scores` is
the `ScoreModel` of any such fit, whatever its likelihood.
"""
