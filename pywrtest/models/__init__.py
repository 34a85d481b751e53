"""Fits on float64 arrays, and the scores that they offer to the default test.

`interface` defines `ScoreModel`. `least_squares`, `glm` and `lasso` implement it, and `dependence`
wraps any of them. `_newton` fits every likelihood, and `_likelihood` is that of the `families`.
"""
