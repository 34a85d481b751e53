"""Fitted models: linear and nonlinear means, variance functions, adapters and input checks."""
