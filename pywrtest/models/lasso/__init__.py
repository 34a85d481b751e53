"""Sparse models, which may have more columns than rows."""
