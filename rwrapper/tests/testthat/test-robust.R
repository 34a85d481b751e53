curved <- function(curve = 0) {
  set.seed(1)
  d <- data.frame(x = stats::rnorm(150), z = stats::rnorm(150), w = stats::runif(150, 1, 3))
  d$y <- d$x + d$z + curve * d$x^2 + stats::rnorm(150) + 40 * (seq_len(150) < 6)
  d$count <- stats::rpois(150, exp(1.5 + 0.3 * d$z + curve * pmin(d$x^2, 4) / 3))
  d$twice <- 2 * d$x
  d$z[9] <- NA
  d
}

# A result reports the fit's own estimates, so they are withheld here, to see those of the core.
expect_same_root <- function(fit) {
  parts <- read_model(fit, NULL)$parts
  parts$params <- NULL
  ours <- call_core("spec_test", list(model = parts, n_boot = 19, rng = 1))$params
  theirs <- unname(stats::coef(fit))
  testthat::expect_equal(as.double(ours), replace(theirs, is.na(theirs), 0), tolerance = 1e-6)
}

test_that("the estimates are those of rq, and its formula gives the same test", {
  needs_packages("quantreg", "rms")
  d <- curved()
  fit <- quantreg::rq(y ~ x + z, 0.7, d)
  expect_same_root(fit)
  expect_same_root(quantreg::rq(y ~ x + z, 0.2, d, weights = w, subset = x > -2, method = "fn"))
  plain <- quick_spec(y ~ x + z, d, quantile = 0.7)
  expect_same_test(quick_spec(fit), plain)
  expect_same_test(quick_spec(rms::Rq(y ~ x + z, 0.7, d)), plain)
  expect_warning(quick_spec(quantreg::rq(y ~ x + offset(z), 0.7, d)), "ignores offset")
})

test_that("the estimates are those of rlm and lmrob", {
  needs_packages("MASS", "robustbase")
  d <- curved()
  rlm <- function(...) MASS::rlm(y ~ x + z, d, weights = w, acc = 1e-12, maxit = 200, ...)
  expect_same_root(rlm(psi = MASS::psi.hampel, a = 1.5))
  expect_same_root(MASS::rlm(y ~ x + z, d, w, wt.method = "case", acc = 1e-12, maxit = 200))
  expect_same_root(robustbase::lmrob(y ~ x + twice + offset(z), d, weights = w))
  expect_same_root(robustbase::lmrob(y ~ x + z, d, method = "SMD", psi = "lqq"))
  expect_same_root(robustbase::lmrob(y ~ x + z, d, method = "S"))
  refuses(quick_spec(rlm(), weight_type = "sampling"), "are inverse variances")
})

test_that("the estimates are those of glmrob", {
  needs_packages("robustbase")
  d <- curved()
  fit <- function(formula, family, ...) {
    robustbase::glmrob(formula, family, d, acc = 1e-10, maxit = 200, ...)
  }
  expect_same_root(fit(count ~ x + z, poisson, weights.on.x = "hat"))
  expect_same_root(fit(cbind(count, 30 - count) ~ x + z, binomial("probit")))
  expect_same_root(fit(I(count + w) ~ x + z, Gamma("log")))
  expect_warning(quick_spec(fit(I(5 * count) ~ x + z, poisson)), "vary more than their family")
})

test_that("the search ends with a fit of the same class, and leaves R's generator alone", {
  needs_packages("quantreg", "robustbase")
  d <- curved(0.8)
  fits <- list(
    robustbase::lmrob(y ~ x + z, d), robustbase::ltsReg(y ~ x + z, d),
    robustbase::glmrob(count ~ x + z, poisson, d)
  )
  before <- .Random.seed
  for (fit in fits) {
    found <- suppressWarnings(suggest_model(fit, n_boot = 39, seed = 1, max_steps = 1))
    expect_s3_class(found$fit, class(fit)[1])
    expect_gt(length(coef(found$fit)), 3)
  }
  expect_identical(.Random.seed, before)
  found <- suggest_model(y ~ x + z, d, quantile = 0.4, n_boot = 39, seed = 1, max_steps = 1)
  expect_equal(coef(found$fit), coef(quantreg::rq(y ~ x + z + I(x^2), 0.4, d)))
})

test_that("a nonlinear fit is tested as its tangent is", {
  needs_packages("quantreg", "robustbase")
  d <- na.omit(curved(0.8))
  d$group <- c(NA, rep(1:37, 4))
  start <- list(a = 1, b = 0.1, c = 1)
  curve <- y ~ a + exp(b) * x + c * z
  pairs <- list(
    list(quantreg::nlrq(curve, d, start, 0.4), quantreg::rq(y ~ x + z, 0.4, d)),
    list(robustbase::nlrob(curve, d, start), MASS::rlm(y ~ x + z, d, acc = 1e-8))
  )
  for (fits in pairs) {
    results <- lapply(fits, quick_spec, cluster = d$group)
    expect_equal(results[[1]]$statistic, results[[2]]$statistic, tolerance = 0.01)
    expect_equal(results[[1]]$impact, results[[2]]$impact, tolerance = 0.01)
    expect_equal(results[[1]]$nobs, 148)
  }
})

test_that("a dynrq fit is a series", {
  needs_packages("quantreg", "zoo")
  assign("merge.zoo", zoo::merge.zoo) # dynrq() expects zoo to be attached.
  deaths <- log10(datasets::UKDriverDeaths)
  expect_match(quick_spec(quantreg::dynrq(deaths ~ L(deaths, 1)))$variant, "time order")
})

test_that("the relatives that cannot be tested are refused by name", {
  needs_packages("quantreg")
  d <- curved()
  refuses(quick_spec(quantreg::rq(y ~ x, 1:2 / 3, d)), "each `tau`")
  refuses(quick_spec(quantreg::rq(y ~ x, 0.5, d, method = "lasso")), "penalty")
  refuses(quick_spec(quantreg::rq(y ~ x, 0.5, d), quantile = 0.5), "goes with a formula")
  refuses(quick_spec(y ~ x, d, quantile = 1:2 / 3), "one at a time")
  refuses(quick_spec(y ~ x, d, quantile = 0.5, family = "poisson"), "no `family`")
})
