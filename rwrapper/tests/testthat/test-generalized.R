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
