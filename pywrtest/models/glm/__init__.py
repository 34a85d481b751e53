"""Generalized linear models: their fit, and the scores of their mean and their variance."""
