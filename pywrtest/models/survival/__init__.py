"""Models of a time to an event, and other censored regressions.

`_risk_sets` has the cumulative sums that a Cox model is made of. `_cox` fits it, `_cox_equations`
gives its scores and draws, and `_cox_scores` its diagnosis. `_parametric` fits the accelerated
failure time and tobit models, with the laws of `_laws`, and `_parametric_scores` tests them.
"""
