"""The test functions.

`_variables` bounds and ranks the covariates. `_shapes` lists the functions of them that are tried,
and `_along_fit` the functions of the fitted index. `_dictionary` makes them all orthogonal to the
model, and says which are tested jointly. `_modified` adds effects that change with time, for a
model that has one. `_tiles` and `_rank_table` only make all that faster.
"""
