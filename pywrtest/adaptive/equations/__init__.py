"""The sums and their draws for a model that states its own `Equations`, as a Cox model does.

`_functions` holds the test functions before any projection, in every row or as a pass over many.
`_information` has the variances that the model gives their sums.
`_scorers` sums them, and draws either from the model or by a multiplier for each unit.
"""
