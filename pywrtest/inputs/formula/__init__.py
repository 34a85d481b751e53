"""Formulas. formulaic parses them and codes their factors; their variables are evaluated here.

That order lets each be checked, and its columns counted, before any matrix is built.
"""
