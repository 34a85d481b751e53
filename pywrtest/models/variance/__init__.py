"""Variance functions, and their joint fit with the mean."""
