"""Validation of the user's input.

Formulas, data frames, options and other libraries' fits are checked here, and become a `Problem`.
"""
