"""Samples whose rows had unequal chances of selection."""
