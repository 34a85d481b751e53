# A clear curve, which the response of the row "case 40" hides. Rows 3 and 5 are incomplete.
mistyped <- function() {
  set.seed(1)
  data <- data.frame(x = rnorm(240), z = rnorm(240), firm = rep(1:40, each = 6), year = 1:6)
  data$y <- data$x + 0.8 * data$x^2 + rnorm(240)
  data$y[c(3, 5, 40)] <- c(NA, NA, 999)
  data$x[40] <- 0
  rownames(data) <- paste("case", 1:240)
  data
}

spec <- function(..., cluster = FALSE, test = spec_test) {
  test(..., cluster = cluster, n_boot = 99, seed = 1)
}

test_that("a wild row is named, with the p-value of the test without it", {
  needs_python()
  data <- mistyped()
  result <- spec(lm(y ~ x, data, subset = firm != 2), covariates = data[c("x", "z")])
  without <- spec(lm(y ~ x, data[-40, ], subset = firm != 2), covariates = ~ x + z)
  expect_identical(result$influential_rows, data.frame(row = "case 40", pvalue = without$p.value))
  expect_output(print(result), "Without row \"case 40\" the model is rejected")
  expect_identical(without$influential_rows, data.frame(row = character(), pvalue = numeric()))
  expect_identical(spec(y ~ x, data, test = suggest_model)$influential_rows$row, "case 40")
  rownames(data) <- NULL
  expect_identical(spec(y ~ x, data[-1, ])$influential_rows$row, "40")
  skip_if_not_installed("broom")
  expect_identical(broom::tidy(result)$influential_rows, "case 40")
  expect_identical(broom::tidy(without)$influential_rows, NA_character_)
})

test_that("functions written in R, and vectors of labels, follow the rows", {
  needs_python()
  data <- mistyped()
  named <- function(...) spec(...)$influential_rows$row
  expect_identical(named(nls(y ~ a + b * x, data, start = c(a = 0, b = 1))), "case 40")
  expect_identical(named(y ~ x, data, cluster = data$firm), "case 40")
  constant <- function(x, theta, fitted) exp(theta) + 0 * x[, 1] + 0 * fitted
  expect_identical(named(y ~ x, data, variance = constant, variance_start = 1), "case 40")
})

test_that("the rows of a panel keep their names, although plm sorts them", {
  needs_python()
  skip_if_not_installed("plm")
  data <- mistyped()[240:1, ]
  fit <- plm::plm(y ~ x, data, model = "pooling", index = c("firm", "year"))
  expect_identical(spec(fit, cluster = NULL)$influential_rows$row, "case 40")
})
