"""Many rows, drawn in blocks so that the cost of a draw does not depend on their number.

`_layout` puts the rows into blocks, in their `CanonicalOrder`. `_products` sums the scores
times each test function within each block, in one pass over the data (`_sweep`). The functions
along the fit come from `_pilot`. `_scorers` then draws a random sign for each block, and for
clusters that are few or two-way it refits the model as well.
"""
