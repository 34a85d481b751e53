"""Three earlier tests of the mean, for comparison. Each file reads as one test."""
