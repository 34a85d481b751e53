"""Tests of the variance of mixed and clustered fits, and of the number of zeros in counts."""
