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
#' In a mixed model, as from `lme4::glmer()` or `glmmTMB::glmmTMB()`, the fixed part is tested, and
#' the variances of the random effects are taken from the fit. If a factor has fewer than 10 levels,
#' the test relies on the model of its effects, and the result says so.
#'
#' @param model A fit from [lm()], [glm()] or [nls()]; or from a package such as fixest, plm, lme4,
#'   nlme, mgcv, survey, survival or glmnet, as listed on the manual's page "Fits that can be
#'   tested"; or from [lasso_model()] or [prediction_model()]. An additive fit is tested without
#'   its penalty.
#'   Or a formula, with any fixed effects after a bar, as in
#'   `y ~ x | firm + year`, or with `Surv()` on its left. A model with instruments is written
#'   `y ~ x | d ~ z` or `y ~ x | firm | d ~ z`, where z is the instrument of d, or is given as
#'   its fit, from `ivreg()`, `iv_robust()`, `feols()`, `plm()` or `dynlm()`.
#' @param data A data frame: the variables of a formula, or with a fit, those that options name.
#'   A fit that keeps no data, as from `gls()` or `lm_robust()`, takes its own from here too.
#'   Beside a glmnet fit, `list(x = x, y = y)`; by default those that its call names.
#' @param target `"mean"` or `"variance"`: the function to test. A test of the variance supposes
#'   that the mean is right. In counts it also tests the number of zeros. It allows for clusters
#'   and for random effects.
#' @param variance The variance function, constant by default. A one-sided formula, names of
#'   variables or a matrix make it log-linear; `"power"` makes it a power of the mean. Or your own
#'   `function(x, theta)`, which returns the variance of each row from the matrix `x` of the
#'   model's non-constant columns; if it has an argument `fitted`, that receives the fitted mean.
#' @param variance_start Starting values of `theta`, for a `variance` that is a function.
#' @param covariates What to look for a departure in: a one-sided formula, names of variables, a
#'   matrix or a data frame. It may hold variables that the model left out. By default, the
#'   model's own non-constant columns. `~ . + z` adds to those, and `~ .` is every other column.
#'   Beside a fit from plm, dynlm or fixest, it may use that library's lags and differences.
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
#'   supports this and `time`; the other tests refuse them.
#' @param time The time of each row, if the errors may be serially correlated: a name, a one-sided
#'   formula, a vector, or `TRUE` for the order of the rows. With `cluster`, each cluster is a
#'   series. Rows that lack either are left out.
#' @param family,link Beside a formula, these make it a generalized linear model, which only
#'   [spec_test()] can test. The family is `"gaussian"`, `"binomial"`, `"poisson"`,
#'   `"negative_binomial"`, `"gamma"`, `"inverse_gaussian"`, `"quasibinomial"`, `"quasipoisson"`, or
#'   a [family] object. The link is a name such as `"probit"`; by default the canonical one.
#'   With `Surv()` on the left the model is Cox's, unless `family` names a distribution of
#'   `survival::survreg()`, such as `"weibull"`. For a response that is a category, the family is
#'   `"ordinal"` or `"multinomial"`. An ordinal model may have a `link`, and a term `nominal(x)`
#'   lets the effect of x differ between its thresholds.
#' @param weights Beside a formula, the name of a column of weights, a one-sided formula, or their
#'   values. A row is left out if its weight is zero or missing. Here and in `cluster` and `time`, a
#'   name needs no quotes, unless a variable outside the data has it too.
#' @param weight_type What the weights of the formula or the fit mean: `"precision"` for inverse
#'   variances, `"sampling"` for inverse probabilities of selection, or `"frequency"` for counts of
#'   identical rows. By default they mean what the fit says, or else what the data make likelier,
#'   with a warning unless that is `"precision"`. Only [spec_test()] of the mean supports sampling
#'   weights.
#' @param quantile Beside a formula, this makes it a regression of that quantile; 0.5 is the
#'   median. Fits from quantreg, and robust ones from MASS and robustbase, are tested as they are.
#' @return A [wrtest-result], with the diagnosis, and what to fit next in `suggestion`. If a few
#'   outlying rows decide the verdict, `influential_rows` names them.
#' @section The statistic S:
#' Let \eqn{s} be the model's scores: its standardised residuals, or for a generalized linear model
#' its Pearson residuals. For a function \eqn{w} of the covariates, made orthogonal to the model,
#' the sum of \eqn{w(x) s} over the rows has mean zero if the model is right. The test computes that
#' sum for powers, cosines and hinges of each covariate, for products of covariates, and for
#' functions of the fitted values. The variance of each sum is estimated in a way that allows for
#' unequal variances, and for any clusters.
#'
#' The functions are tested in small sets. For a set of \eqn{d} functions, let \eqn{T} be \eqn{d}
#' times the sum of their squared sums, over the sum of their variances. The set then has the Bayes
#' factor
#' \deqn{(1 + g)^{-d/2} \exp(T g / (2 + 2g)), \quad g = (6 + 3 \sqrt{d}) / d.}{
#'   (1 + g)^(-d/2) exp(T g / (2 + 2 g)), where g = (6 + 3 sqrt(d)) / d.}
#' The statistic S is the logarithm of a weighted mean of these Bayes factors. Its p-value is the
#' share of bootstrap draws whose S is at least as large, counting the data as one draw. For that
#' comparison, a kind of departure is scaled down if its Bayes factors are often large in the draws,
#' and `null_distribution` is shifted by what this takes from the data's own S. The draws
#' put random signs on the scores of rows or of clusters, and refit the model. A binary response is
#' drawn from its fitted probabilities, and many rows get their signs in blocks. For
#' `target = "variance"` the scores are the sizes of the residuals.
#' @references Tan, F., Guo, X. and Zhu, L. Weighted residual empirical processes, martingale
#'   transformations, and model specification tests for regressions with diverging number of
#'   parameters. arXiv:2201.12537.
#'
#'   Davidson, R. and Flachaire, E. (2008). The wild bootstrap, tamed at last. *Journal of
#'   Econometrics* 146, 162-169.
#'
#'   Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). Bootstrap-based improvements for
#'   inference with clustered errors. *Review of Economics and Statistics* 90, 414-427.
#' @seealso [suggest_model()] follows the suggestions until the model passes. [cvm_test()] and
#'   [tcvm_test()] are the tests of Tan, Guo and Zhu, and [compare_tests()] runs several tests.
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
                      family = NULL, link = NULL,
                      weights = NULL, weight_type = NULL, quantile = NULL) {
  as_result(run_test("spec_test", as.list(environment())))
}

#' The weighted residual process tests of Tan, Guo and Zhu
#'
#' `cvm_test()` is calibrated by the bootstrap. `tcvm_test()` applies a martingale transform and
#' needs no bootstrap, but has less power. Both need a least-squares model of independent rows, and
#' suppose that the standardised errors are independent of the covariates. If the variance may vary
#' in a way that `variance` does not describe, use [spec_test()].
#'
#' @section The statistic CvM:
#' Let \eqn{\eta = (y - m) / \sigma} be the standardised residuals, for the fitted mean \eqn{m} and
#' standard deviation \eqn{\sigma}. For a weight function with the value \eqn{g_i} in row \eqn{i},
#' the process and the statistic are
#' \deqn{U(t) = n^{-1/2} \sum_i (g_i - \bar g) 1(\eta_i \le t),}{
#'   U(t) = n^(-1/2) sum_i (g_i - mean(g)) 1(eta_i <= t),}
#' \deqn{CvM = n^{-1} \sum_j U(\eta_j)^2 / \mathrm{var}(g).}{CvM = mean_j U(eta_j)^2 / var(g).}
#' The variance has the divisor \eqn{n}. By default, \eqn{g} is estimated from indices, which are
#' linear combinations of the covariates that cumulative slicing finds (Zhu, Zhu and Feng, 2010).
#' The second, third and fourth powers of each index are divided by \eqn{\sigma}, and made
#' orthogonal to the Jacobian of \eqn{m} divided by \eqn{\sigma}. Then \eqn{g} is the projection of
#' \eqn{\eta} on them. The first powers are included too if `covariates` is given and the model does
#' not span them.
#'
#' In a test of the variance, \eqn{g} is the projection of \eqn{\eta^2 - 1} on one of three bases:
#' the index and its square, the covariates, or their squares. Each is clipped, and made orthogonal
#' to the constant and to the gradient of the log variance. The basis whose F test has the smallest
#' p-value relative to its prior probability (0.12, 0.8 and 0.08) is used. With \eqn{F_n} the
#' empirical distribution function of \eqn{\eta^2}, the statistic is
#' \deqn{V(s) = n^{-1/2} \sum_i (g_i - \bar g) 1(\eta_i^2 \le s),}{
#'   V(s) = n^(-1/2) sum_i (g_i - mean(g)) 1(eta_i^2 <= s),}
#' \deqn{CvM = \frac{c^2 \int V(s)^2 ds}{\mathrm{var}(g) \int F_n(s) (1 - F_n(s)) ds}.}{
#'   CvM = c^2 integral V(s)^2 ds / (var(g) integral F_n(s) (1 - F_n(s)) ds).}
#' The factor \eqn{c \le 1} corrects for the estimation of \eqn{g}. If the basis explains the share
#' \eqn{R^2} of \eqn{\eta^2 - 1}, a single fixed function would have the same p-value by explaining
#' \eqn{c^2 R^2}. With `weight`, \eqn{c} is 1.
#'
#' Each bootstrap draw resamples the centred \eqn{\eta} with replacement and scales them to unit
#' variance. The smooth bootstrap adds normal noise of standard deviation 0.2, and scales them
#' again. These errors, times \eqn{\sigma}, are added to \eqn{m}. The model is fitted again, and so
#' is \eqn{g} unless `weight` fixed it. In a test of the variance with a mean leverage above 0.15,
#' the residuals first get back the skewness that fitting removed. The p-value is (1 + b) / (1 + B),
#' where b of the B draws have a statistic at least as large as the observed one. Draws whose refit
#' fails are left out.
#'
#' @section The statistic TCvM:
#' Sort the rows by \eqn{\eta}, and centre \eqn{g}. Let \eqn{\phi = f'/f}, for a Gaussian kernel
#' estimate \eqn{f} of the density of \eqn{\eta}. The vector \eqn{h_i} is \eqn{(1, \phi(\eta_i))},
#' with the third entry \eqn{1 + \eta_i \phi(\eta_i)} if a variance function is fitted. The
#' martingale transform (Khmaladze, 1981) replaces \eqn{g_i} by its residual \eqn{r_i} from a
#' regression of \eqn{g} on \eqn{h} over the rows with \eqn{\eta \ge \eta_i}. For a mean with
#' \eqn{p} identified parameters,
#' \deqn{TU(t) = n^{-1/2} \sum_i r_i 1(\eta_i \le t),}{TU(t) = n^(-1/2) sum_i r_i 1(eta_i <= t),}
#' \deqn{TCvM = \frac{1 - p / (2n)}{s^2 (k / n)^2} n^{-1} \sum_{j \le k} TU(\eta_j)^2.}{
#'   TCvM = (1 - p / (2n)) n^(-1) sum_(j <= k) TU(eta_j)^2 / (s^2 (k / n)^2).}
#' Here \eqn{k} is `min(ceiling(0.99 * n), n - 5)`, lowered if it would split a tie, and \eqn{s^2}
#' is the mean squared residual from a regression of \eqn{g} on \eqn{h} over all rows.
#'
#' An estimated \eqn{g} overfits the errors, so it is shrunk before the transform by subtracting
#' \eqn{(1 - c) R^2} times the centred \eqn{\eta}. \eqn{R^2} is the share of \eqn{\eta} that the
#' basis of \eqn{g} explains, and \eqn{c} is defined as above.
#'
#' A test of the variance sorts the rows by \eqn{|\eta|}, shrinks \eqn{g} along \eqn{\eta^2 - 1},
#' and takes \eqn{h = 1}, or \eqn{(1, \phi)} if `bandwidth` is given. It sums the \eqn{r_i} from row
#' \eqn{k} downwards, each multiplied by the square root of the mean excess of \eqn{\eta^2} beyond
#' its row. TCvM is \eqn{1 - p / (2n)} times the integral of the square of that sum, after scaling
#' it to a standard Brownian motion on the unit interval.
#'
#' Under the null hypothesis, TCvM tends in distribution to the integral of \eqn{B(t)^2} over the
#' unit interval, for a standard Brownian motion \eqn{B}. The p-value is the upper tail of that
#' distribution, whose critical value at the level 0.05 is 1.656.
#'
#' @inheritParams spec_test
#' @param dimension The number of indices in the weight function. By default a test of the mean
#'   chooses it by the ridge eigenvalue ratio, and a test of the variance uses the least-squares
#'   index.
#' @param basis Functions of the covariates in which to estimate the weight function, instead of the
#'   default ones: a one-sided formula, names of variables, a matrix, or a function of the matrix of
#'   covariates. They must be chosen without looking at the response.
#' @param weight One such function, which is used as the weight function itself and is not
#'   estimated. These are not case weights. Give at most one of `dimension`, `basis` and `weight`.
#' @param bootstrap `"smooth"` or `"residual"`: whether a little normal noise is added to the
#'   resampled residuals, or not.
#' @param reestimate What each draw estimates again: `"directions"`, which is the whole weight
#'   function, or only its `"coefficients"`. `"auto"` keeps the directions fixed only in a test of
#'   the mean in which the model spans the indices and there are at least 20 rows for each
#'   covariate.
#' @param bandwidth The bandwidth of the kernel estimate of the error density, in standard
#'   deviations of the residuals. By default it is cross-validated, and narrowed for heavy tails. A
#'   test of the variance estimates no density unless this is given.
#' @param as_printed Where to follow the paper instead of the definitions below, in a test of the
#'   mean. `TRUE` follows it in everything that `weight` or `bandwidth` does not set, except that
#'   the weight function is still estimated in each draw. Or name the choices, of which `cvm_test()`
#'   has only the first:
#'   * `"weight"`: add to \eqn{g} the part of the fitted mean outside the span of its Jacobian,
#'     as in the paper's equation (6.5).
#'   * `"bandwidth"`: use plain cross-validation.
#'   * `"stop"`: integrate up to the 99% quantile, however few residuals lie beyond it.
#'   * `"truncation"`: set \eqn{h} to zero from `sqrt(log(n))` beyond the 1% and 99% quantiles.
#'   * `"scale"`: divide by the variance of \eqn{g} instead of \eqn{s^2}.
#'   * `"small_sample"`: leave out the factor \eqn{1 - p / (2n)}.
#'   * `"overfit"`: do not shrink \eqn{g}. This rejects too many true models, and issues a warning.
#' @return A [wrtest-result].
#' @references
#' Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale transformations,
#' and model specification tests for regressions with diverging number of parameters". arXiv
#' 2201.12537.
#'
#' Zhu, Zhu and Feng (2010). "Dimension reduction in regressions through cumulative slicing
#' estimation". Journal of the American Statistical Association. \doi{10.1198/jasa.2010.tm09666}.
#'
#' Khmaladze, E. V. (1981). "Martingale approach in the theory of goodness-of-fit tests". Theory of
#' Probability and Its Applications, 26(2), 240-257.
#' @seealso [spec_test()], the recommended test, which allows any variance and says where a model is
#'   wrong; [zheng_test()] for three earlier tests; [compare_tests()] to run several.
#' @examplesIf pywrtest_available()
#' plot(cvm_test(lm(mpg ~ wt + hp, mtcars), seed = 1))
#' tcvm_test(nls(rate ~ Vm * conc / (K + conc), Puromycin, start = c(Vm = 200, K = 0.05)))
#' @export
cvm_test <- function(model, data = NULL, target = "mean", variance = NULL, variance_start = NULL,
                     covariates = NULL, dimension = NULL, basis = NULL, weight = NULL,
                     bootstrap = "smooth", reestimate = "auto", n_boot = 999, seed = NULL,
                     n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                     family = NULL, link = NULL, as_printed = FALSE,
                     weights = NULL, weight_type = NULL) {
  as_result(run_test("cvm_test", as.list(environment())))
}

#' @rdname cvm_test
#' @export
tcvm_test <- function(model, data = NULL, target = "mean", variance = NULL, variance_start = NULL,
                      covariates = NULL, dimension = NULL, basis = NULL, weight = NULL,
                      bandwidth = NULL, cluster = NULL, time = NULL,
                      family = NULL, link = NULL, as_printed = FALSE,
                      weights = NULL, weight_type = NULL) {
  as_result(run_test("tcvm_test", as.list(environment())))
}

#' Three earlier tests of the mean
#'
#' Each needs a least-squares model of independent rows. It builds a matrix with a row and a column
#' for each observation, and refuses a model that is too large for that.
#' * `zheng_test()` is Zheng's (1996) kernel test. It allows any variance of the errors, and takes
#'   at most 10,000 rows.
#' * `pcvm_test()` is Escanciano's (2006) projected Cramer-von Mises test. It allows any variance of
#'   the errors, and takes at most 2,000 rows.
#' * `dcov_test()` is Xu and He's (2021) distance covariance test. It rejects a wrong variance
#'   function too, and takes at most 10,000 rows.
#'
#' @section The statistics:
#' Let \eqn{X} be the covariates, each divided by its standard deviation, and let \eqn{e} be the
#' residuals. With case weights or a variance function, \eqn{e} is the standardised residual times
#' `mean(sigma^-2)^-0.5`, for the fitted standard deviations `sigma`.
#'
#' Zheng's statistic, for the bandwidth \eqn{h}, is
#' \deqn{K_{ij} = \prod_l k((X_{il} - X_{jl}) / h),}{K_ij = prod_l k((X_il - X_jl) / h),}
#' \deqn{T = \sum_{i \ne j} K_{ij} e_i e_j / \sqrt{2 \sum_{i \ne j} K_{ij}^2 e_i^2 e_j^2}.}{
#'   T = sum_(i != j) K_ij e_i e_j / sqrt(2 sum_(i != j) K_ij^2 e_i^2 e_j^2).}
#' The Gaussian kernel is \eqn{k(u) = \exp(-u^2 / 2)}. The quartic is \eqn{k(u) = (1 - u^2)^2} for
#' \eqn{|u| < 1}, and zero elsewhere.
#'
#' Escanciano's test integrates the squared cumulative sum of the residuals along a projection of
#' \eqn{X}, and averages that over all directions. In closed form,
#' \deqn{PCvM = \sum_{i, j} A_{ij} e_i e_j / (2 \pi n^2),}{PCvM = sum_ij A_ij e_i e_j / (2 pi n^2),}
#' where \eqn{A_{ij}}{A_ij} is the sum over the rows \eqn{r} of \eqn{\pi} minus the angle at
#' \eqn{X_r} between \eqn{X_i} and \eqn{X_j}. A summand is \eqn{\pi} if two of its three points
#' coincide, and \eqn{2 \pi} if all three do.
#'
#' Xu and He's statistic is \eqn{n} times the unbiased estimate of the squared distance covariance
#' of \eqn{X} and \eqn{e} (Szekely and Rizzo, 2014), which can be negative. With \eqn{a_{ij}}{a_ij}
#' the Euclidean distance between \eqn{X_i} and \eqn{X_j}, and a dot for a sum over a subscript,
#' \deqn{A_{ij} = a_{ij} - \frac{a_{i.} + a_{.j}}{n - 2} + \frac{a_{..}}{(n - 1) (n - 2)},}{
#'   A_ij = a_ij - (a_i. + a_.j) / (n - 2) + a_.. / ((n - 1) (n - 2)),}
#' \deqn{dCov = \sum_{i \ne j} A_{ij} |e_i - e_j| / (n - 3).}{
#'   dCov = sum_(i != j) A_ij |e_i - e_j| / (n - 3).}
#'
#' @section Calibration:
#' `zheng_test()` and `pcvm_test()` use the wild bootstrap. Each draw divides every residual by
#' `sqrt(1 - leverage)`, gives it a random sign, adds it to the fitted mean, and fits the model
#' again.
#'
#' `dcov_test()` uses the residual bootstrap. Each draw resamples the centred standardised residuals
#' with replacement, scales them to unit variance, multiplies them by `sigma`, adds them to the
#' fitted mean, and fits the model again.
#'
#' The p-value is (1 + b) / (1 + B), where b of the B draws have a statistic at least as large as
#' the observed one. Draws whose refit fails are left out.
#'
#' @inheritParams spec_test
#' @param bandwidth The bandwidth, in standard deviations of the covariates. For `d` covariates the
#'   default is `c * n^(-1 / (4 + d))`, with `c = 1.06` for the Gaussian kernel and `c = 2` for the
#'   quartic.
#' @param kernel `"gaussian"` or `"quartic"`. The quartic, at its default bandwidth, reproduces the
#'   tables of Tan, Guo and Zhu. With many covariates it has less power than the Gaussian.
#' @return A [wrtest-result].
#' @references
#' Zheng, J. X. (1996). "A consistent test of functional form via nonparametric estimation
#' techniques". Journal of Econometrics, 75(2), 263-289.
#'
#' Escanciano, J. C. (2006). "A consistent diagnostic test for regression models using projections".
#' Econometric Theory, 22(6), 1030-1051.
#'
#' Xu and He (2021). "Omnibus model checks of linear assumptions through distance covariance".
#'
#' Szekely, G. J. and Rizzo, M. L. (2014). "Partial distance correlation with methods for
#' dissimilarities". The Annals of Statistics, 42(6), 2382-2412.
#'
#' Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale transformations,
#' and model specification tests for regressions with diverging number of parameters". arXiv
#' 2201.12537.
#' @seealso [spec_test()], the recommended test, which says where a model is wrong; [cvm_test()] for
#'   the tests of Tan, Guo and Zhu; [compare_tests()] to run several.
#' @examplesIf pywrtest_available()
#' fit <- lm(mpg ~ wt + hp, mtcars)
#' zheng_test(fit, seed = 1)
#' pcvm_test(fit, seed = 1)
#' dcov_test(fit, seed = 1)
#' @export
zheng_test <- function(model, data = NULL, variance = NULL, variance_start = NULL,
                       covariates = NULL, bandwidth = NULL, n_boot = 999, seed = NULL,
                       n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                       family = NULL, link = NULL, kernel = "gaussian",
                       weights = NULL, weight_type = NULL) {
  as_result(run_test("zheng_test", as.list(environment())))
}

#' @rdname zheng_test
#' @export
pcvm_test <- function(model, data = NULL, variance = NULL, variance_start = NULL, covariates = NULL,
                      n_boot = 999, seed = NULL, n_jobs = NULL, progress = NULL, cluster = NULL,
                      time = NULL, family = NULL, link = NULL,
                      weights = NULL, weight_type = NULL) {
  as_result(run_test("pcvm_test", as.list(environment())))
}

#' @rdname zheng_test
#' @export
dcov_test <- function(model, data = NULL, variance = NULL, variance_start = NULL, covariates = NULL,
                      n_boot = 999, seed = NULL, n_jobs = NULL, progress = NULL, cluster = NULL,
                      time = NULL, family = NULL, link = NULL,
                      weights = NULL, weight_type = NULL) {
  as_result(run_test("dcov_test", as.list(environment())))
}

#' Run several tests on one model
#'
#' Choose your test before you look at the table: the smallest of these p-values is not a p-value.
#'
#' The model is fitted once, and each test is run with these options and otherwise with its
#' defaults. The p-values are not adjusted for the number of tests, and the statistics are on
#' different scales. Each test's own help page defines its statistic in full.
#' * `"spec"`: the logarithm of an average of Bayes factors of score tests, with a bootstrap.
#' * `"cvm"`: the mean square of a weighted residual process, with the smooth residual bootstrap.
#' * `"tcvm"`: the same after a martingale transform, with its Brownian limit.
#' * `"zheng"`: a standardised kernel-weighted sum of products of residuals, with the wild
#'   bootstrap.
#' * `"pcvm"`: a Cramer-von Mises statistic over all projections, with the wild bootstrap.
#' * `"dcov"`: the distance covariance of covariates and residuals, with the residual bootstrap.
#'
#' Only the first three can test the variance, and all but `"spec"` need least squares on
#' independent rows. In a test of the mean, `"spec"`, `"zheng"` and `"pcvm"` allow any variance of
#' the errors. The others suppose that `variance` describes it.
#'
#' @inheritParams spec_test
#' @param tests Any of `"spec"`, `"cvm"`, `"tcvm"`, `"zheng"`, `"pcvm"` and `"dcov"`, or the
#'   functions themselves. The default is all that can test `target`.
#' @return A data frame with one row for each test, and the columns `test`, `statistic`, `pvalue`,
#'   `method` and `note`. If a test refuses this model, its numbers are missing and `note` gives the
#'   reason. For [spec_test()], `note` also names any `influential_rows`.
#' @references
#' Tan, F., Guo, X. and Zhu, L. "Weighted residual empirical processes, martingale transformations,
#' and model specification tests for regressions with diverging number of parameters". arXiv
#' 2201.12537.
#'
#' Zheng, J. X. (1996). "A consistent test of functional form via nonparametric estimation
#' techniques". Journal of Econometrics, 75(2), 263-289.
#'
#' Escanciano, J. C. (2006). "A consistent diagnostic test for regression models using projections".
#' Econometric Theory, 22(6), 1030-1051.
#'
#' Xu and He (2021). "Omnibus model checks of linear assumptions through distance covariance".
#' @seealso [spec_test()], [cvm_test()], [tcvm_test()], [zheng_test()], [pcvm_test()] and
#'   [dcov_test()].
#' @examplesIf pywrtest_available()
#' compare_tests(lm(mpg ~ wt + hp, mtcars), seed = 1)[1:3]
#' @export
compare_tests <- function(model, data = NULL, tests = NULL, target = "mean", variance = NULL,
                          variance_start = NULL, covariates = NULL, n_boot = 999, seed = NULL,
                          n_jobs = NULL, progress = NULL, cluster = NULL, time = NULL,
                          family = NULL, link = NULL,
                          weights = NULL, weight_type = NULL) {
  if (!is.null(tests)) tests <- array(vapply(c(tests), short_name, ""))
  run_test("compare_tests", as.list(environment()))
}

# Return the short name of a test that is given by its name or as the function itself.
short_name <- function(test) {
  if (is.function(test)) {
    names <- grep("_test$", getNamespaceExports("wrtest"), value = TRUE)
    test <- Find(function(name) identical(get(name), test), names)
  }
  if (!is_string(test)) abort("`tests` must name tests of this package, such as \"spec\".")
  sub("_test$", "", test)
}

#' Improve a model, one term at a time
#'
#' Follows the suggestions of [spec_test()] until the model passes, or little is left to gain. The
#' terms are chosen by looking at the data, so p-values and standard errors of the final model on
#' the same data are optimistic.
#'
#' @inheritParams spec_test
#' @param level A model passes when its p-value is above this.
#' @param max_steps The most changes to make.
#' @param min_share The least share of the residual variance that a change must explain, out of
#'   sample, to be worth a step.
#' @section The new fit:
#' `fit` is made by the call that made `model`, with the last formula and link, so it keeps the
#' weights, offsets, subset, clusters and other arguments. If the data of that call are gone or have
#' changed, the variables that the fit has stored are used. It is checked against the model that the
#' search ended with. If it differs, or the function cannot express that model, `fit` is `NULL` and
#' a warning says why.
#'
#' After a formula, `fit` is from [lm()], [glm()] or `MASS::glm.nb()`. Fixed effects are absorbed by
#' fixest if that is installed, and otherwise become up to 300 dummies. The fit remembers what
#' its weights were taken to mean, but `cluster`, `time` and `covariates` must be given again to
#' [spec_test()].
#' @return A list that prints its steps. `fit` is the last model, `formula` its formula, and `link`
#'   its link if it is generalized; `passes` says whether it passes; `steps` has a row for each
#'   `change`, with the `formula` and the `pvalue` after it; `initial_pvalue` is the first model's.
#'   `influential_rows` names the few outlying rows, if any, without which the verdict on the last
#'   model changes; see [wrtest-result].
#'
#'   `broom::tidy()` returns a row for each model of the search, starting with the first: the
#'   `step`, its `change`, the `share` of the residual variance that this explains, the `formula`
#'   and the `p.value`. It reads `initial_formula` and `shares` too. For the estimates, tidy `fit`.
#' @seealso [spec_test()], which makes each suggestion.
#' @examplesIf pywrtest_available()
#' fit <- lm(mpg ~ wt + hp, mtcars)
#' search <- suggest_model(fit, seed = 1)
#' search
#' summary(search$fit)
#' @export
suggest_model <- function(model, data = NULL, level = 0.05, max_steps = 10, covariates = NULL,
                          cluster = NULL, time = NULL, family = NULL, link = NULL, n_boot = 999,
                          seed = NULL, n_jobs = NULL, progress = NULL,
                          weights = NULL, weight_type = NULL, min_share = 0.005,
                          quantile = NULL) {
  reply <- run_test("suggest_model", as.list(environment()))
  structure(reply[names(reply) != "text"], text = reply$text, class = "wrtest_suggestion")
}

#' @export
print.wrtest_suggestion <- function(x, ...) print.wrtest(x)
