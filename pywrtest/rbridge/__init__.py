"""The bridge between pywrtest and R. Importing it needs neither R nor rpy2."""

from pywrtest.rbridge._rpy2 import connect, reference_tests

__all__ = ["connect", "reference_tests"]
