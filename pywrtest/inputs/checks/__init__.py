"""Checks that raise an error or a warning for input whose p-value would be meaningless."""
