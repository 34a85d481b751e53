"""Additive fits: what the search must know of their smooths, and how changes to them are written."""
