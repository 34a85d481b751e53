"""Checks that refuse, or warn of, input whose p-value would mean nothing."""
