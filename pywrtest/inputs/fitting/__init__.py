"""Fitting a `Model` to arrays, to a formula or to a user's own mean function."""
