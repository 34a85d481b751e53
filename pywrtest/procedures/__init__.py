"""The public tests, one file each."""

from pywrtest.procedures._compare import TESTS

__all__ = ["TESTS"]
