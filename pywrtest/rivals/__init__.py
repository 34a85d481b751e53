"""Three earlier tests of the mean, for comparison. Each has a module of its own."""
