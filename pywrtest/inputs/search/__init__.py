"""The variables in which the default test looks for a departure, however the model is spelled."""
