"""Additive and ridge fits: their smooths, the variables behind those, and changes to them."""
