"""Quantile and robust regression: fits whose scores are bounded, so that no response can rule them.

`_solution` is what they share, and `_scores` is how the default test sees them.
`_slopes` estimates how fast each row's expected score falls as its fit rises.
`_quantile` is quantile regression, which `_check_loss` solves.
`_m_estimate` is an M-estimator, with any function of `_psi`.
`_glm` is the robust quasi-likelihood fit of a generalized linear model.
"""
