"""The two tests of Tan, Guo and Zhu (arXiv 2201.12537), which these modules call "the paper".

Read the modules beside docs/method.md, in this order. For `cvm_test`: `_directions`, `_weight`,
`_process` and `_cvm`. For `tcvm_test`: `_density`, `_transform`, `_overfit`, `_paths`, `_brownian`
and `_tcvm`. `_variance_weight` has the weight function of the tests of the variance, `_printed`
reads the option that undoes our departures from the paper, and `_quick` speeds up the bootstrap.

Throughout, g is the paper's weight function, evaluated at each row, and eta is the standardised
residual. The scores are eta in a test of the mean, and eta^2 - 1 in a test of the variance. They
are not the "density scores" of `_transform`, which are derivatives of the errors' log density.
"""
