"""Least-squares models, linear or not, as the tests see them."""
