"""Fits on float64 arrays, and the problem that they pose to a test."""
