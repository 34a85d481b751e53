spec <- function(...) spec_test(..., n_boot = 39, seed = 1)

test_that("a glm fit and a formula with its family give one result", {
  needs_python()
  fit <- glm(breaks ~ wool + tension, poisson, warpbreaks)
  expected <- spec(fit)
  expect_equal(expected$params, coef(fit), tolerance = 1e-6)
  for (family in list("poisson", poisson, poisson("log"))) {
    expect_same_test(spec(breaks ~ wool + tension, warpbreaks, family = family), expected)
  }
  refuses(cvm_test(fit), "spec_test")
})

test_that("overdispersion is named, with its remedy", {
  needs_python()
  result <- spec(glm(breaks ~ wool + tension, poisson, warpbreaks), target = "variance")
  expect_equal(result$components$component[1], "overdispersion")
  expect_match(result$advice, "negative binomial")
})

test_that("separation drops the separated rows, and no others", {
  needs_python()
  skip_if_not_installed("AER")
  utils::data("MurderRates", package = "AER", envir = environment())
  formula <- I(executions > 0) ~ time + income + noncauc + lfp + southern
  fit <- suppressWarnings(glm(formula, binomial, MurderRates))
  # Each of the 15 southern states had executions.
  expect_warning(
    expect_warning(result <- quick_spec(fit), "by southern in 15 rows"), "few events"
  )
  expect_equal(result$params[1:5], coef(fit)[1:5], tolerance = 1e-5)
})

test_that("quasi() may have zeros where the gamma family may not", {
  needs_python()
  set.seed(1)
  d <- data.frame(x = rnorm(100))
  d$y <- rpois(100, exp(1 + d$x))
  fit <- glm(y ~ x, quasi("log", "mu^2"), d, maxit = 100)
  expect_equal(quick_spec(fit)$params, coef(fit), tolerance = 1e-4)
})

test_that("a refusal names the true cause", {
  needs_python()
  odd <- stats::make.link("log")
  odd$name <- "mine"
  refuses(quick_spec(glm(carb ~ wt, poisson(odd), mtcars)), 'with the link "mine"')
  refuses(quick_spec(I(carb * (carb > 4)) ~ wt, mtcars, family = poisson), "2 rows have a response")
  exact <- data.frame(x = -5:5, y = 2 * (-5:5) + 3)
  fit <- nls(y ~ a + b * x, exact, c(a = 0.12345, b = 0.54321), list(scaleOffset = 1))
  refuses(quick_spec(fit), "perfect fit")
})
