test_that("every way to write one nls model gives one test", {
  needs_python()
  expected <- quick(puromycin())
  expect_equal(expected$params, coef(puromycin()), tolerance = 1e-4)
  half <- 0.5
  fits <- list(
    nls(rate ~ SSmicmen(conc, vm, k), Puromycin),
    nls(rate ~ b[1] * conc / (b[2] + conc), Puromycin, list(b = c(200, 0.05))),
    nls(rate ~ conc / (k + conc), Puromycin, list(k = 0.05), algorithm = "plinear"),
    nls(rate ~ half * vm * conc / (k + conc), Puromycin, c(k = 0.05, vm = 400)),
    nls(michaelis, Puromycin, c(vm = 200, k = 0.05), algorithm = "port", lower = 0)
  )
  for (fit in fits) expect_same_test(quick(fit), expected, tolerance = 1e-4)
})

test_that("a linear mean in nls is the lm test, with weights, subset and gaps", {
  needs_python()
  w <- rep(c(1, 2, 0), 51)
  fit <- nls(Ozone ~ a + b * Wind, airquality, c(a = 90, b = -5), subset = Day > 2, weights = w)
  linear <- lm(Ozone ~ Wind, airquality, subset = Day > 2, weights = w)
  expect_same_test(
    quick(fit, covariates = ~ Wind + Temp), quick(linear, covariates = ~ Wind + Temp),
    tolerance = 1e-5
  )
})

test_that("parameters may be indexed by a factor, and the fit is left as it was", {
  needs_python()
  fit <- nls(rate ~ vm[state] * conc / (k + conc), Puromycin, list(vm = c(200, 160), k = 0.05))
  before <- coef(fit)
  result <- spec_test(fit, n_boot = 39, seed = 1)
  expect_true("state" %in% unlist(result$components$variables))
  expect_identical(coef(fit), before)
})

test_that("a fit that is not free least squares is refused", {
  start <- c(vm = 150, k = 0.05)
  refuses(quick(nls(michaelis, Puromycin, start, algorithm = "port", upper = c(170, 1))), "vm lies")
  stopped <- list(maxiter = 1, warnOnly = TRUE)
  refuses(quick(suppressWarnings(nls(michaelis, Puromycin, start, stopped))), "not converge")
  refuses(quick(nls(~ rate - vm * conc / (k + conc), Puromycin, start)), "y ~ mean")
  needs_python()
  refuses(quick(nls(michaelis, Puromycin, start, list(tol = 10))), "another model")
})

test_that("an error in the mean during refits counts as failed refits", {
  needs_python()
  highest <- Inf
  curve <- function(conc, vm, k) if (vm > highest) stop("too high") else vm * conc / (k + conc)
  fit <- nls(rate ~ curve(conc, vm, k), Puromycin, c(vm = 190, k = 0.06))
  highest <- coef(fit)[["vm"]] + 2 * sqrt(vcov(fit)[1, 1])
  result <- cvm_test(fit, n_boot = 499, seed = 1)
  expect_gt(result$n_failed, 0)
  expect_length(result$null_distribution, 499 - result$n_failed)
})
