"""Evaluation of formulas.

formulaic parses a formula and codes its factors, but the variables are evaluated here. Each
variable can then be checked, and the columns counted, before any matrix is built.
"""
