"""Additive fits: what the search must know of the smooths, and how a change of one is written."""
