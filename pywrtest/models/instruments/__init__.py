"""Linear models with instruments.

`_fit` fits them by two-stage least squares, `_scores` is what the default test sees of that fit,
and `_strength` says how well the instruments predict each endogenous column.
"""
