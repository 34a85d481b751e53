"""Dependent errors. Each kind of dependence wraps any `ScoreModel`."""
