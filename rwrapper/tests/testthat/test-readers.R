test_that("plm ignores an offset, and so does the test", {
  needs_python()
  skip_if_not_installed("plm")
  d <- firm_years()
  for (kind in c("within", "pooling", "random")) {
    for (weighted in c(FALSE, TRUE)) {
      fit <- function(formula) {
        arguments <- list(formula, d, model = kind, index = c("firm", "year"))
        if (weighted) arguments$weights <- quote(w)
        do.call("plm", arguments, envir = asNamespace("plm"))
      }
      test <- function(model) quick_spec(model, weight_type = if (weighted) "precision")
      expect_warning(result <- test(fit(y ~ x + offset(x^2))), "plm ignores offset")
      plain <- fit(y ~ x)
      expect_same_test(result, test(plain))
      expect_equal(result$params, coef(plain), ignore_attr = TRUE)
      plain$model$x[] <- rev(as.double(plain$model$x))
      refuses(test(plain), "another model")
    }
  }
})

test_that("a dot in an lmer fit is read as lme4 reads it", {
  needs_python()
  skip_if_not_installed("lme4")
  d <- firm_years()[c("y", "x", "firm", "h")]
  expected <- quick_spec(lme4::lmer(y ~ x + h + (1 | firm), d))
  expect_same_test(quick_spec(lme4::lmer(y ~ . - firm + (1 | firm), d)), expected)
})

test_that("estimatr's fixed effects are read in each spelling", {
  needs_python()
  skip_if_not_installed("estimatr")
  d <- firm_years()
  robust <- estimatr::lm_robust
  expected <- quick_spec(y ~ x | firm, d)
  expect_same_test(quick_spec(robust(y ~ x, d, fixed_effects = firm)), expected)
  expect_same_test(quick_spec(robust(y ~ x, d, fixed_effects = ~ factor(firm))), expected)
  expect_same_test(
    quick_spec(robust(y ~ x, d, fixed_effects = ~ firm:z)), quick_spec(y ~ x | firm + z, d), 1e-6
  )
})

test_that("lm_lin is its regression with every interaction", {
  needs_python()
  skip_if_not_installed("estimatr")
  d <- transform(firm_years(), dose = as.integer(h))
  for (treatment in c("z", "h", "dose")) {
    fit <- estimatr::lm_lin(reformulate(treatment, "y"), ~ x + log(w), d, clusters = firm)
    result <- quick_spec(fit)
    same <- if (treatment == "z") y ~ z * (x + log(w)) else y ~ h * (x + log(w))
    expect_same_test(result, quick_spec(same, d, cluster = ~firm))
    expect_equal(unname(result$params), unname(coef(fit)))
  }
})

test_that("an lm_robust fit from a loop never takes the last turn's variables", {
  needs_python()
  skip_if_not_installed("estimatr")
  d <- firm_years()
  fits <- list()
  for (v in c("firm", "other")) fits[[v]] <- estimatr::lm_robust(y ~ x, d, clusters = d[[v]])
  expect_same_test(quick_spec(fits$other), quick_spec(y ~ x, d, cluster = ~other))
  refuses(quick_spec(fits$firm), "no longer gives its standard errors")
  expect_same_test(quick_spec(fits$firm, cluster = ~firm), quick_spec(y ~ x, d, cluster = ~firm))
  for (k in 1:2) {
    fits[[k]] <- estimatr::lm_robust(y ~ x, d, w^k, subset = h != k, clusters = firm)
  }
  expect_same_test(
    quick_spec(fits[[1]], weight_type = "precision"),
    quick_spec(y ~ x, d[d$h != 1, ], weights = "w", cluster = ~firm, weight_type = "precision")
  )
  for (v in c("firm", "other")) fits[[v]] <- estimatr::lm_robust(y ~ x, d, fixed_effects = d[[v]])
  refuses(quick_spec(fits$firm), "another model")
})

test_that("nlme's groups and times are those that the fit stored", {
  needs_python()
  skip_if_not_installed("nlme")
  d <- na.omit(firm_years())
  serial <- nlme::gls(y ~ x, d, nlme::corAR1(form = ~ year | firm))
  alike <- nlme::gls(y ~ x, d, nlme::corCompSymm(form = ~ 1 | firm))
  sloped <- nlme::lme(y ~ x, d, list(firm = nlme::pdDiag(~ 0 + w)), keep.data = FALSE)
  expected <- lapply(list(serial, alike, sloped), quick_spec)
  expect_same_test(expected[[1]], quick_spec(y ~ x, d, cluster = ~firm, time = ~year))
  fitted_to <- d
  d <- transform(d, firm = other, year = rev(year), w = rev(w))
  expect_same_test(quick_spec(serial), expected[[1]])
  expect_same_test(quick_spec(alike), expected[[2]])
  refuses(quick_spec(sloped), "have changed")
  expect_same_test(quick_spec(sloped, fitted_to), expected[[3]])
})

test_that("a fit that keeps no data takes them from `data`", {
  needs_python()
  skip_if_not_installed("nlme")
  skip_if_not_installed("estimatr")
  d <- firm_years()
  expected <- quick_spec(y ~ log(w) + x, d, cluster = ~firm)
  fits <- list(
    without_data(nlme::gls(y ~ log(w) + x, gone, na.action = na.omit), d),
    without_data(estimatr::lm_robust(y ~ log(w) + x, gone), d),
    without_data(lm(y ~ log(w) + x, gone, model = FALSE), d)
  )
  for (fit in fits) {
    refuses(quick_spec(fit), "ass the `data` that it was fitted to")
    result <- quick_spec(fit, d, cluster = d$firm)
    expect_same_test(result, expected)
    expect_identical(result$n_dropped, 1L)
    refuses(quick_spec(fit, transform(d, y = rev(y))), "have changed|another model")
  }
  clustered <- without_data(estimatr::lm_robust(y ~ log(w) + x, gone, clusters = firm), d)
  expect_same_test(quick_spec(clustered, d[order(d$firm), ]), expected)
})

test_that("an rms spline keeps the knots that were chosen in a subset", {
  needs_python()
  skip_if_not_installed("rms")
  d <- firm_years()
  rcs <- rms::rcs
  fit <- rms::ols(y ~ rcs(w, 4) + z, data = d, subset = w < 2.5)
  result <- quick_spec(fit, cluster = FALSE)
  expect_equal(unname(result$params), unname(coef(fit)))
  expect_identical(result$searched, c("w", "z"))
})
