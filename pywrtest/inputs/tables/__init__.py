"""Conversion of the user's arrays and data frames to checked columns, labels and times."""
