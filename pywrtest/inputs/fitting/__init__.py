"""The functions that fit a `Model` to arrays, a formula or a user's own mean function."""
