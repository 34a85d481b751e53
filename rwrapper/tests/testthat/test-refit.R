mendable <- function(n = 360) {
  set.seed(1)
  d <- data.frame(x = rnorm(n), z = rnorm(n), u = runif(n, 1, 2), e = rnorm(n))
  d$unit <- rep(seq_len(n / 12), each = 12)
  d$t <- rep(1:12, n / 12)
  d$y <- d$x^2 + d$z + d$e
  d$wave <- 3 * sin(3 * d$x) + d$e
  d$linear <- rpois(n, 200 + 30 * pmax(d$x + d$z, -6))
  d
}

# Searches, and checks that a test of the new fit repeats the last p-value.
searched <- function(model, ..., again = list()) {
  found <- suggest_model(model, ..., n_boot = 39, seed = 1)
  testthat::expect_gt(nrow(found$steps), 0)
  result <- do.call(spec_test, c(list(found$fit, n_boot = 39, seed = 1), again))
  testthat::expect_equal(result$p.value, utils::tail(found$steps$pvalue, 1))
  found
}

test_that("the refit keeps the weights, the offset and the subset", {
  needs_python()
  d <- mendable()
  d$z[5] <- NA
  fit <- lm(y ~ x + z, d, subset = t > 1, weights = u, offset = u, na.action = na.exclude)
  found <- searched(fit)
  expect_equal(deparse1(found$fit$call), deparse1(update(fit, found$formula)$call))
  expect_equal(residuals(found$fit), residuals(update(fit, found$formula)))
})

test_that("the refit has the suggested link", {
  needs_python()
  d <- mendable()
  expected <- coef(glm(linear ~ x + z, poisson("identity"), d))
  expect_equal(coef(searched(glm(linear ~ x + z, poisson, d))$fit), expected)
  expect_equal(coef(searched(linear ~ x + z, d, family = "poisson")$fit), expected)
  d$event <- runif(360) < exp(-exp(-1.5 * d$x))
  change <- list(formula = "event ~ x", link = "loglog", width = 2)
  loglog <- refit_model(read_model(glm(event ~ x, binomial, d), NULL), change)$model
  expect_equal(coef(loglog), -coef(glm(!event ~ x, binomial("cloglog"), d)), tolerance = 1e-5)
})

test_that("variances that a refit estimates are those that the search tested", {
  needs_python()
  d <- mendable()
  found <- searched(lme4::lmer(y + sin(unit) ~ x + z + (1 | unit), d, REML = FALSE))
  expect_false(lme4::isREML(found$fit))
  found <- searched(nlme::gls(y ~ x + z, d, weights = nlme::varExp(form = ~u)))
  expect_s3_class(found$fit$modelStruct$varStruct, "varExp")
})

test_that("data that have changed or gone are taken from the fit", {
  needs_python()
  d <- mendable()
  expected <- coef(lm(y ~ x + z + I(x^2), d, weights = u))
  fit <- lapply(list(y ~ x + z), lm, data = d)[[1]]
  expect_equal(coef(searched(fit)$fit), coef(lm(y ~ x + z + I(x^2), d)))
  w <- d$u
  fit <- lm(y ~ x + z, d, weights = w)
  w <- rev(w)
  expect_equal(coef(searched(fit)$fit), expected)
  d <- cars
  expect_equal(coef(searched(fit)$fit), expected)
  expect_identical(d, cars)
})

test_that("a variable that came with `covariates` is found", {
  needs_python()
  d <- mendable()
  own <- d[c("y", "z", "t")]
  fit <- lm(y ~ z, own, subset = t > 1)
  for (given in list(list(covariates = d[c("x", "z")]), list(data = d, covariates = ~ x + z))) {
    found <- do.call(suggest_model, c(list(fit, n_boot = 39, seed = 1), given))
    expect_equal(coef(found$fit), coef(lm(found$formula, d, subset = t > 1)))
  }
  expect_named(own, c("y", "z", "t"))
})

test_that("a formula gives the fit that its user would make", {
  needs_python()
  d <- mendable()
  found <- searched(y ~ x + z, d, weights = "u")
  expect_equal(coef(found$fit), coef(lm(found$formula, d, weights = u)))
  found <- suggest_model(y ~ x + z | unit, d, n_boot = 39, seed = 1)
  expected <- coef(lm(y ~ x + z + I(x^2) + factor(unit), d))[2:4]
  slopes <- coef(found$fit)[grepl("x|z", names(coef(found$fit)))]
  expect_equal(unname(slopes), unname(expected))
  expect_s3_class(suggest_model(wave ~ z, d, n_boot = 39, seed = 1)$fit, "lm")
})

test_that("a refit that cannot be made is explained", {
  needs_python()
  d <- mendable()
  fit <- lm(y ~ x + sin(z), d)
  rm(d)
  expect_warning(found <- suggest_model(fit, n_boot = 39, seed = 1), "NULL, because the refit")
  expect_null(found$fit)
  expect_output(print(found), "none, because")
})

test_that("a standardised variable is not standardised again for new rows", {
  needs_python()
  fit <- lm(mpg ~ scale(disp), mtcars)
  mended <- update(fit, spec_test(fit, n_boot = 199, seed = 1)$suggestion)
  expect_equal(predict(mended, mtcars[1:3, ]), fitted(mended)[1:3])
})

test_that("a spline has its knots among the rows of a subset", {
  needs_python()
  d <- mendable()
  fit <- lm(wave ~ x, d, subset = x > -0.5)
  mended <- update(fit, spec_test(fit, n_boot = 39, seed = 1)$suggestion)
  expect_false(anyNA(coef(mended)))
  expect_lt(sigma(mended), sigma(fit) / 1.5)
})

test_that("tidy() has a row for each model, and a saved result keeps its fit", {
  needs_python()
  d <- mendable()
  found <- suggest_model(lm(y ~ x + z, d), n_boot = 39, seed = 1)
  found <- unserialize(serialize(found, NULL))
  table <- broom::tidy(found)
  expect_equal(table$formula, c("y ~ x + z", "y ~ x + z + I(x^2)"))
  expect_equal(table$p.value, c(found$initial_pvalue, found$steps$pvalue))
  expect_equal(predict(found$fit, d[1:2, ]), fitted(found$fit)[1:2])
  found[c("fit", "initial_formula")] <- NULL
  expect_equal(broom::tidy(found)$step, 0:1)
})

test_that("clusters and covariances are kept", {
  needs_python()
  d <- mendable()
  fit <- estimatr::lm_robust(y ~ x + z, d, clusters = unit, se_type = "stata")
  found <- searched(fit)
  expect_equal(found$fit$std.error, update(fit, found$formula)$std.error)
  skip_if_not_installed("fixest")
  found <- searched(summary(fixest::feols(y ~ x + z | t, d), cluster = ~unit))
  expect_equal(fixest::se(found$fit), fixest::se(fixest::feols(found$formula, d, ~unit)))
})

test_that("a link that glm() cannot start is started from a constant", {
  d <- mendable()
  d$count <- rpois(360, 0.05 + 3 * d$u^8 / 256)
  d$v <- d$u^8
  expect_error(suppressWarnings(glm(count ~ v + z, poisson("identity"), d)), "starting values")
  change <- list(formula = "count ~ v + z", link = "identity", width = 3)
  outcome <- refit_model(read_model(glm(count ~ v + z, poisson, d), NULL), change)
  expect_equal(outcome$model$family$link, "identity")
})
