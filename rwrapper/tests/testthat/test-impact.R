# The mean has a product of x and z, which the models below lack.
study <- function(n = 400) {
  set.seed(1)
  data <- data.frame(
    x = runif(n, 1, 4), z = rnorm(n), a.u = rlnorm(n), k = sample(0:14, n, TRUE),
    d = rbinom(n, 1, 0.5), g = factor(sample(c("a", "b", "c"), n, TRUE), c("b", "c", "a")),
    o = ordered(sample(c("i", "ii", "iii"), n, TRUE)), flag = runif(n) < 0.4,
    firm = rep(seq_len(n / 10), each = 10), w = runif(n, 0.5, 3)
  )
  data$z <- data$z + 0.4 * data$x - 1 + 0.3 * data$d
  signal <- 0.3 * data$x + 0.4 * data$d + 0.3 * (data$g == "a") + (data$x - 2.5) * data$z
  data$y <- signal + 0.4 * rnorm(n)
  data$count <- rpois(n, exp(0.5 + 0.4 * signal))
  data
}

spec <- function(...) spec_test(..., n_boot = 99, seed = 1)

# The literal definition: change one column of the data, and predict.
average_effects <- function(fit, data, labels, weights = rep(1, nrow(data)), ...) {
  vapply(strsplit(labels, ": | vs "), function(words) {
    x <- data[[words[1]]]
    at <- function(value) {
      data[[words[1]]][] <- value
      stats::weighted.mean(as.vector(predict(fit, data, ...)), weights)
    }
    if (length(words) == 3) return(at(words[2]) - at(words[3]))
    if (is.logical(x)) return(at(TRUE) - at(FALSE))
    if (all(x %in% 0:1)) at(1) - at(0) else (at(x + 1e-6) - at(x - 1e-6)) / 2e-6
  }, 0)
}

expect_effects <- function(result, fit, refit, data, tolerance = 1e-4, ...) {
  impact <- result$impact
  testthat::expect_identical(sum(result$components$finding > 0), 1L)
  testthat::expect_false(grepl("Left out", attr(result, "text")))
  expected <- lapply(list(fit, refit), average_effects, data, impact$variable, ...)
  gaps <- cbind(impact$estimate, impact$mended) - do.call(cbind, expected)
  testthat::expect_lt(max(abs(gaps) / impact$std_error), 10 * tolerance)
}

test_that("effects go through every term, as those of predict() do", {
  needs_python()
  data <- study()
  terms <- list(
    ~ . + d * g + flag + o, ~ . + poly(a.u, 3) + splines::ns(k, 4) * g,
    ~ . + g / poly(k, 2) + log(a.u, 2) + scale(w),
    ~ . + I(a.u * d) + d + g:o + pmax(k - 4.5, 0)
  )
  for (more in terms) {
    fit <- lm(update(y ~ x + z, more), data)
    result <- spec(fit)
    expect_setequal(sub(":.*", "", result$impact$variable), all.vars(formula(fit))[-1])
    refit <- update(fit, result$suggestion)
    suppressWarnings(expect_effects(result, fit, refit, data, 1e-3))
  }
})

test_that("the table has its columns, and the line is printed", {
  needs_python()
  data <- study()
  result <- spec(y ~ x + z + g + flag, data)
  expect_named(result$impact, c("variable", "estimate", "mended", "std_error", "shift"))
  expect_identical(result$impact$variable, c("x", "z", "g: c vs b", "g: a vs b", "flag"))
  expect_output(print(result), "Impact +with the findings added")
  expect_identical(spec(y ~ x * z + g + d, data)$impact, result$impact[0, ])
})

test_that("a generalized linear model is on the scale of its response", {
  needs_python()
  data <- study()
  fit <- glm(count ~ x + z + d + g + offset(log(w) / 10), poisson, data)
  result <- spec(fit)
  expect_effects(result, fit, update(fit, result$suggestion), data, type = "response")
})

test_that("the standard errors are those of estimatr and survey", {
  needs_python()
  skip_if_not_installed("estimatr")
  skip_if_not_installed("survey")
  data <- study()
  robust <- estimatr::lm_robust(y ~ x + z + d, data, clusters = firm, se_type = "stata")
  expect_equal(spec(robust)$impact$std_error, unname(robust$std.error[-1]))
  fit <- survey::svyglm(y ~ x + z + d, survey::svydesign(~firm, weights = ~w, data = data))
  result <- spec(fit)
  # survey has no factor for the degrees of freedom that the coefficients take.
  expect_equal(result$impact$std_error, unname(survey::SE(fit)[-1]) * sqrt(399 / 396))
  expect_effects(result, fit, lm(result$suggestion, data, weights = w), data, weights = data$w)
})

test_that("a fit with correlated errors keeps its own estimates", {
  needs_python()
  skip_if_not_installed("nlme")
  data <- study()
  data$y <- data$y + as.vector(arima.sim(list(ar = 0.6), nrow(data), sd = 0.3))
  fit <- nlme::gls(y ~ x + z + d + g, data, nlme::corAR1())
  result <- spec(fit)
  refit <- nlme::gls(result$suggestion, data, nlme::corAR1())
  expect_equal(result$impact$estimate, unname(coef(fit)[-1]))
  # The refit estimates its own correlation, so it agrees only to half a standard error.
  expect_effects(result, fit, refit, data, 0.05)
})

test_that("an nls fit is evaluated at other values of its variables", {
  needs_python()
  data <- study()
  start <- list(a = c(1, 1, 1), b = 0.3, c = 0, e = 0)
  fit <- nls(y ~ a[g] + exp(b * x) + c * z + e * flag, data, start)
  result <- spec(fit)
  expect_identical(result$impact$variable, c("g: c vs b", "g: a vs b", "x", "z", "flag"))
  refit <- nls(y ~ a[g] + exp(b * x) + c * z + e * flag + f * x * z, data, c(start, f = 1))
  # The mended model is linear in the change of its parameters, so it agrees only roughly.
  expect_effects(result, fit, refit, data, 0.02)
})
