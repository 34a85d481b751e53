"""Fits from statsmodels, read without importing it."""
