"""How a model's index moves when one of the user's variables does, for `SpecResult.impact`.

It is worked out from the model's columns, their names and the data, so that an adapter need
supply nothing. `_reading` puts it together. `_variables` finds the variables, `_curves` recovers
each function of them with the help of `_expressions`, and `_design` the products of those.
`_nonlinear` asks the user's own function instead.
"""
