"""The families and links of generalized linear models."""
