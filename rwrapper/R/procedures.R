#' Test the form of a regression model, and say where it is wrong
#'
#' The recommended test. It looks for many kinds of departure at once, needs no tuning, and for
#' the mean is valid under heteroscedasticity of unknown form.
#'
#' Variables that options name are looked up in the fit, then in `data` or the data of the fit's
#' call, then where the formula was written. They are matched to the rows that the fit used, after
#' `subset`, missing values and zero weights.
#'
#' The model is fitted again in Python, and a fit that this does not reproduce is refused, as is
#' an [nls()] estimate that lies on a bound. Bootstrap refits are not bounded.
#'
#' @param model A fit from [lm()], [aov()], [nls()], [glm()], `MASS::glm.nb()`, `plm::plm()`,
#'   `estimatr::lm_robust()`, `lme4::lmer()`, `nlme::lme()` or `nlme::gls()`; a sparse one from
#'   [lasso_model()] or glmnet. Or a formula, with any fixed effects after a bar, as in
#'   `y ~ x | firm + year`.
#' @param data A data frame: the variables of a formula, or with a fit, those that options name.
#'   Beside a glmnet fit, `list(x = x, y = y)`; by default those that its call names.
#' @param target `"mean"` or `"variance"`: the function to test. A test of the variance supposes
#'   that the mean is right.
#' @param variance The variance function, constant by default. A one-sided formula, names of
#'   variables or a matrix make it log-linear; `"power"` makes it a power of the mean. Or your own
#'   `function(x, theta)`, which returns the variance of each row from the matrix `x` of the
#'   model's non-constant columns; if it has an argument `fitted`, that receives the fitted mean.
#' @param variance_start Starting values of `theta`, for a `variance` that is a function.
#' @param covariates What to look for a departure in: a one-sided formula, names of variables, a
#'   matrix or a data frame. It may hold variables that the model left out. By default, the
#'   model's own non-constant columns. `~ . + z` adds to those, and `~ .` is every other column.
#' @param errors `"heteroscedastic"`, or `"iid"` for more power where the standardised errors are
#'   known to be identically distributed.
#' @param n_boot The number of bootstrap draws.
#' @param seed A whole number; `seed = 1` gives what `rng=1` gives in Python, and leaves R's
#'   generator alone. By default it is drawn from R's generator, so [set.seed()] works.
#' @param n_jobs Threads, which never change a result; -1 for every core. Refits that call R (an
#'   `nls` fit or a `variance` function) use one.
#' @param progress Whether to show a bar. By default one appears in a terminal after two seconds.
#' @param cluster Groups within which the errors may depend in any way: a name, a one-sided formula
#'   of one or two variables, or their labels. There must be at least 10. By default those of the
#'   fit, if it has any; `FALSE` takes the rows as independent. Only [spec_test()] of the mean
#'   honours this and `time`; the other tests refuse them.
#' @param time The time of each row, if the errors may be serially correlated: a name, a one-sided
#'   formula, a vector, or `TRUE` for the order of the rows. With `cluster`, each cluster is a
#'   series. Rows that lack either are left out.
#' @param family,link Beside a formula, these make it a generalized linear model, which only
#'   [spec_test()] can test. The family is `"gaussian"`, `"binomial"`, `"poisson"`,
#'   `"negative_binomial"`, `"gamma"`, `"inverse_gaussian"`, `"quasibinomial"`, `"quasipoisson"`, or
#'   a [family] object. The link is a name such as `"probit"`; by default the canonical one.
#' @return A [wrtest-result], with the diagnosis, and what to fit next in `suggestion`.
#' @examplesIf pywrtest_available()
#' fit <- lm(mpg ~ wt + hp, mtcars)
#' result <- spec_test(fit, seed = 1)
#' result
#' head(result$components)
#' plot(result)
#'
#' spec_test(fit, covariates = ~ wt + hp + qsec, seed = 1)
#' spec_test(weight ~ Time | Chick, ChickWeight, cluster = ~Chick, seed = 1)
#' spec_test(glm(case ~ age + parity + spontaneous, binomial, infert), seed = 1)
#' spec_test(dist ~ speed, cars, target = "variance", variance = ~ log(speed), seed = 1)
#' @export
spec_test <- function(model, data = NULL, target = "mean", variance = NULL, variance_start = NULL,
                      covariates = NULL, errors = "heteroscedastic", n_boot = 999, seed = NULL,
                      n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                      family = NULL, link = NULL) {
  as_result(run_test("spec_test", as.list(environment())))
}

#' The weighted residual process tests of Tan, Guo and Zhu
#'
#' `cvm_test()` is calibrated by the bootstrap. `tcvm_test()` applies a martingale transform and
#' needs no bootstrap, but has less power. Both suppose that the standardised errors are
#' independent of the covariates; if the variance may vary in a way that `variance` does not
#' describe, use [spec_test()].
#'
#' @inheritParams spec_test
#' @param dimension The number of indices in the weight; by default it is estimated.
#' @param basis Functions of the covariates in which to estimate the weight, in place of powers of
#'   the indices: a one-sided formula, names of variables, a matrix, or a function of the matrix of
#'   covariates. They must be chosen without looking at the response.
#' @param weight One such function, used as the weight itself.
#' @param bootstrap `"smooth"` or `"residual"`: whether resampled residuals get a little noise.
#' @param reestimate What each draw estimates again: `"directions"` (the whole weight), or only its
#'   `"coefficients"`. `"auto"` takes the second where the directions are well determined.
#' @param bandwidth Of the kernel estimate of the error density, in standard deviations of the
#'   residuals. By default it is cross-validated, and narrowed for heavy tails. A test of the
#'   variance estimates no density unless this is given.
#' @param as_printed `TRUE` follows the paper to the letter, but for what `weight` or `bandwidth`
#'   settles, and for estimating the weight in each draw. Or name the choices: `"weight"` for
#'   equation (6.5), and in `tcvm_test()` also `"bandwidth"`, `"stop"`, `"truncation"`, `"scale"`,
#'   `"small_sample"` and `"overfit"`. The last rejects too many true models, and warns so.
#' @return A [wrtest-result].
#' @references Falong Tan, Xu Guo and Lixing Zhu, "Weighted residual empirical processes,
#'   martingale transformations, and model specification tests for regressions with diverging
#'   number of parameters", arXiv 2201.12537.
#' @examplesIf pywrtest_available()
#' plot(cvm_test(lm(mpg ~ wt + hp, mtcars), seed = 1))
#' tcvm_test(nls(rate ~ Vm * conc / (K + conc), Puromycin, start = c(Vm = 200, K = 0.05)))
#' @export
cvm_test <- function(model, data = NULL, target = "mean", variance = NULL, variance_start = NULL,
                     covariates = NULL, dimension = NULL, basis = NULL, weight = NULL,
                     bootstrap = "smooth", reestimate = "auto", n_boot = 999, seed = NULL,
                     n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                     family = NULL, link = NULL, as_printed = FALSE) {
  as_result(run_test("cvm_test", as.list(environment())))
}

#' @rdname cvm_test
#' @export
tcvm_test <- function(model, data = NULL, target = "mean", variance = NULL, variance_start = NULL,
                      covariates = NULL, dimension = NULL, basis = NULL, weight = NULL,
                      bandwidth = NULL, cluster = NULL, time = NULL,
                      family = NULL, link = NULL, as_printed = FALSE) {
  as_result(run_test("tcvm_test", as.list(environment())))
}

#' Three earlier tests of the mean
#'
#' Each builds a matrix with a row and a column for each observation, and refuses a model that is
#' too large for it.
#' * `zheng_test()`: Zheng's (1996) kernel test, with the wild bootstrap; at most 10,000 rows.
#' * `pcvm_test()`: Escanciano's (2006) projected Cramer-von Mises test, with the wild bootstrap;
#'   at most 2,000 rows.
#' * `dcov_test()`: Xu and He's (2021) distance covariance test, with the residual bootstrap; at
#'   most 10,000 rows. A wrong variance makes it reject too.
#'
#' @inheritParams spec_test
#' @param bandwidth In standard deviations of the covariates; by default `c * n^(-1 / (4 + d))`
#'   for `d` of them, with `c` 1.06 for the Gaussian kernel and 2 for the quartic.
#' @param kernel `"gaussian"`, or `"quartic"`, which reproduces the tables of Tan, Guo and Zhu.
#' @return A [wrtest-result].
#' @examplesIf pywrtest_available()
#' fit <- lm(mpg ~ wt + hp, mtcars)
#' zheng_test(fit, seed = 1)
#' pcvm_test(fit, seed = 1)
#' dcov_test(fit, seed = 1)
#' @export
zheng_test <- function(model, data = NULL, variance = NULL, variance_start = NULL,
                       covariates = NULL, bandwidth = NULL, n_boot = 999, seed = NULL,
                       n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                       family = NULL, link = NULL, kernel = "gaussian") {
  as_result(run_test("zheng_test", as.list(environment())))
}

#' @rdname zheng_test
#' @export
pcvm_test <- function(model, data = NULL, variance = NULL, variance_start = NULL, covariates = NULL,
                      n_boot = 999, seed = NULL, n_jobs = NULL, progress = NULL, cluster = NULL,
                      time = NULL, family = NULL, link = NULL) {
  as_result(run_test("pcvm_test", as.list(environment())))
}

#' @rdname zheng_test
#' @export
dcov_test <- function(model, data = NULL, variance = NULL, variance_start = NULL, covariates = NULL,
                      n_boot = 999, seed = NULL, n_jobs = NULL, progress = NULL, cluster = NULL,
                      time = NULL, family = NULL, link = NULL) {
  as_result(run_test("dcov_test", as.list(environment())))
}

#' Run several tests on one model
#'
#' Choose your test before you look: the smallest of these p-values is not a p-value.
#'
#' @inheritParams spec_test
#' @param tests Any of `"spec"`, `"cvm"`, `"tcvm"`, `"zheng"`, `"pcvm"` and `"dcov"`, or the
#'   functions themselves. By default, all that can test `target`.
#' @return A data frame with the columns `test`, `statistic`, `pvalue`, `method` and `note`. A test
#'   that refuses this model has no numbers, and its reason is in `note`.
#' @examplesIf pywrtest_available()
#' compare_tests(lm(mpg ~ wt + hp, mtcars), seed = 1)[1:3]
#' @export
compare_tests <- function(model, data = NULL, tests = NULL, target = "mean", variance = NULL,
                          variance_start = NULL, covariates = NULL, n_boot = 999, seed = NULL,
                          n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                          family = NULL, link = NULL) {
  if (!is.null(tests)) tests <- array(vapply(c(tests), short_name, ""))
  run_test("compare_tests", as.list(environment()))
}

short_name <- function(test) {
  if (is.function(test)) {
    names <- grep("_test$", getNamespaceExports("wrtest"), value = TRUE)
    test <- Find(function(name) identical(get(name), test), names)
  }
  if (!is_string(test)) abort("`tests` must name tests of this package, such as \"spec\".")
  sub("_test$", "", test)
}

#' Mend a model, one term at a time
#'
#' Follows the suggestions of [spec_test()] until the model passes, or nothing helps. The terms are
#' chosen by looking at the data, so p-values and standard errors of the final model on the same
#' data are optimistic.
#'
#' @inheritParams spec_test
#' @param level A model passes when its p-value is above this.
#' @param max_steps The most changes to make.
#' @return A list that prints its steps. `formula` is the last model, for [update()], and `link` its
#'   link if it is generalized; `passes` says whether it passes; `steps` has a row for each
#'   `change`, with the `formula` and the `pvalue` after it; `initial_pvalue` is the first model's.
#' @examplesIf pywrtest_available()
#' fit <- lm(mpg ~ wt + hp, mtcars)
#' search <- suggest_model(fit, seed = 1)
#' search
#' update(fit, search$formula)
#' @export
suggest_model <- function(model, data = NULL, level = 0.05, max_steps = 10, covariates = NULL,
                          cluster = NULL, time = NULL, family = NULL, link = NULL, n_boot = 999,
                          seed = NULL, n_jobs = NULL, progress = NULL) {
  reply <- run_test("suggest_model", as.list(environment()))
  structure(reply[names(reply) != "text"], text = reply$text, class = "wrtest_suggestion")
}

#' @export
print.wrtest_suggestion <- function(x, ...) print.wrtest(x)
