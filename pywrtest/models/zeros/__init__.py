"""Zero-inflated and hurdle models of counts, which have a count part and a zero part.

`_laws` gives each row's log likelihood, with the derivatives that `_jets` carries along. `_fit`
maximises it, `_equations` states how each part's scores move, and `_scores` is what the test sees.
`_random` integrates out any random effects.
"""
