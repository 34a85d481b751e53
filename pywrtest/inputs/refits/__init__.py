"""Fitting a mended model by the library that made the first fit, for `SuggestedModel.fit`.

Each library has one function, which is listed in `_refitter`. It is given the user's fit and a
`Mended`, and returns the new fit. `_agreement` then checks that this is the model of the search.
"""
