"""Users' arrays and data frames become checked columns, labels and times."""
