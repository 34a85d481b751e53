"""Null distributions: the bootstrap, and the law of the integral of squared Brownian motion."""
