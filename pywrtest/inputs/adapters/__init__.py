"""Conversion of other libraries' fits to a `Model`: a module for each library, and one check."""
