# A panel in which d is endogenous, and y bends in it. One row has a missing instrument.
instrumented <- function(n = 240) {
  set.seed(2)
  d <- data.frame(x = rnorm(n), z = rnorm(n), v = rnorm(n), w = runif(n, 1, 2), h = gl(3, 1, n))
  d <- transform(d, firm = gl(n / 8, 8), year = 1:8, d = 2 * d$z + d$x + d$v)
  d$y <- d$x + d$d + 0.3 * d$d^2 + d$v + rnorm(n)
  d$z[5] <- NA
  d
}

# Checks the estimates, and that the search ends with a fit by the same library.
expect_mended <- function(fit, formula, ...) {
  theirs <- stats::coef(fit)
  ours <- spec_test(fit, ..., n_boot = 19)$params[sub("^fit_", "", names(theirs))]
  testthat::expect_equal(unname(ours), unname(theirs), tolerance = 1e-7)
  found <- suggest_model(fit, ..., n_boot = 39, seed = 1, max_steps = 1)
  testthat::expect_identical(deparse1(found$formula), formula)
  testthat::expect_s3_class(found$fit, class(fit)[1])
  square <- stats::coef(found$fit)[grep("I(d^2)", names(stats::coef(found$fit)), fixed = TRUE)]
  testthat::expect_equal(unname(square), 0.3, tolerance = 0.15)
}

test_that("ivreg is tested with its weights, factors and missing values", {
  needs_python()
  skip_if_not_installed("AER")
  d <- instrumented()
  fit <- AER::ivreg(y ~ x + h + d | x + h + z, data = d, weights = w)
  mended <- "y ~ x + h + d + I(d^2) | x + h + z + I(d_hat^2)"
  expect_mended(fit, mended, weight_type = "precision")
  result <- quick_spec(AER::ivreg(y ~ x + d, ~ x + z, data = d), covariates = ~ . + w)
  expect_identical(result$components$component[1], "curvature in d")
  expect_setequal(result$searched, c("x", "d", "z", "w"))
  expect_same_test(quick_spec(AER::ivreg(y ~ x + d, data = d)), quick_spec(lm(y ~ x + d, d)))
})

test_that("a new exogenous term joins the instruments too", {
  needs_python()
  skip_if_not_installed("AER")
  d <- transform(instrumented(), y = d + x^2 + v)
  result <- quick_spec(AER::ivreg(y ~ x + d | x + z, data = d))
  expect_identical(deparse1(result$suggestion), "y ~ x + d + I(x^2) | x + z + I(x^2)")
})

test_that("iv_robust and plm give the same test of a panel", {
  needs_python()
  skip_if_not_installed("estimatr")
  skip_if_not_installed("plm")
  d <- instrumented()
  robust <- estimatr::iv_robust(
    y ~ x + d | x + z, d, fixed_effects = ~firm, clusters = firm, se_type = "stata"
  )
  within <- plm::plm(y ~ x + d | . - d + z, d, index = c("firm", "year"))
  expect_same_test(quick_spec(robust), quick_spec(within), 1e-6)
  expect_mended(robust, "y ~ x + d + I(d^2) | x + z + I(d_hat^2)")
  expect_mended(within, "y ~ x + d + I(d^2) | . - d + z - I(d^2) + I(d_hat^2)")
  random <- update(within, model = "random")
  expect_same_estimates(random)
  refuses(quick_spec(update(within, model = "fd")), "first differences")
})

test_that("fixest is tested with its instruments", {
  needs_python()
  skip_if_not_installed("fixest")
  d <- instrumented()
  fit <- fixest::feols(y ~ x | firm | d ~ z, d, cluster = ~firm, notes = FALSE)
  expect_mended(fit, "y ~ x | firm | d + I(d^2) ~ z + I(d_hat^2)")
  plain <- fixest::feols(y ~ 1 | d ~ z + i(h), d, notes = FALSE)
  expect_setequal(quick_spec(plain)$searched, c("d", "z", "h"))
})

test_that("a formula has instruments as in fixest", {
  needs_python()
  skip_if_not_installed("AER")
  d <- instrumented()
  fit <- AER::ivreg(y ~ x + h + d | x + h + z, data = d)
  expect_same_test(quick_spec(y ~ x + h | d ~ z, d), quick_spec(fit))
  found <- suggest_model(y ~ x | firm | d ~ z, d, n_boot = 39, seed = 1, max_steps = 1)
  expect_identical(deparse1(found$formula), "y ~ x | firm | d + I(d^2) ~ z + I(d_hat^2)")
  expect_equal(unname(coef(found$fit)[grep("d^2", names(coef(found$fit)), fixed = TRUE)]), 0.3,
    tolerance = 0.15
  )
  refuses(quick_spec(y ~ . | d ~ z, d), "Name each term")
  refuses(quick_spec(y ~ x + d | d ~ z, d), "only on the left of the second tilde")
  refuses(quick_spec(y ~ x | d ~ z, d, quantile = 0.5), "Only a least-squares model")
  expect_warning(quick_spec(y ~ h + d | h + year, d), "If you mean them as instruments")
})

test_that("dynlm takes lags as instruments", {
  needs_python()
  skip_if_not_installed("dynlm")
  suppressPackageStartupMessages(library(zoo)) # dynlm finds its functions only if it is attached.
  series <- log(datasets::Seatbelts[, c("front", "kms", "PetrolPrice")])
  fit <- dynlm::dynlm(front ~ PetrolPrice + kms | PetrolPrice + L(kms, 1:2), data = series)
  result <- suppressWarnings(quick_spec(fit))
  expect_equal(unname(result$params), unname(coef(fit)), tolerance = 1e-7)
  expect_match(result$variant, "2 excluded instruments; time order")
})

test_that("what cannot be tested with instruments is refused", {
  needs_python()
  skip_if_not_installed("AER")
  d <- instrumented()
  fit <- AER::ivreg(y ~ x + d | x + z, data = d)
  refuses(quick(fit), "does not support a model with instruments")
  refuses(quick_spec(AER::ivreg(y ~ x + d | 0 + x + z + w, data = d)), "without an intercept")
  fit$coefficients[["d"]] <- 2
  refuses(quick_spec(fit), "not the two-stage least-squares fit")
})
