"""Variance functions, and their fit together with the mean."""
