"""The two tests of Tan, Guo and Zhu. Read in this order, beside docs/method.md:

`_directions`, `_weight`, `_process`, `_cvm`; then `_density`, `_transform`, `_overfit`, `_paths`,
`_brownian`, `_tcvm`. `_variance_weight` is for the variance, and `_printed` undoes our departures.
"""
