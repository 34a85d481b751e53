"""Reading fits from statsmodels, without importing it."""
