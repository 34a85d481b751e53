"""The two tests of Tan, Guo and Zhu. Read in this order, beside docs/method.md:

`_directions`, `_weight`, `_process`, `_cvm`; then `_density`, `_transform`, `_brownian`, `_tcvm`.
"""
