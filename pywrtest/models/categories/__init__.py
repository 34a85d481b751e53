"""Models of a response that is one of several categories: ordinal and multinomial regression.

`_categories` is the response. `_equations` has what follows from any model's probabilities: the
scores, their information, and draws of new categories. Each model has a module for its fit, and
one that presents it to the default test.
"""
