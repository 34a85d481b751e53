"""Conversion of other libraries' fits to a `Model`, with one module for each library."""
