planted <- function(mean, n = 500) {
  set.seed(1)
  d <- data.frame(a = rnorm(n), b = rnorm(n), w = rlnorm(n), unit = rep(seq_len(n / 10), 10))
  d$g <- factor(sample(c("north", "south", "west"), n, TRUE))
  d$y <- d$a + mean(d) + rnorm(n)
  d
}

test_that("a suggestion is a formula that update() takes", {
  needs_python()
  means <- list(
    "y ~ a + b + w + g + I(b^2)" = function(d) d$b^2,
    "y ~ a + b + w + g + log(w)" = function(d) 2 * log(d$w),
    "y ~ a + b + w + g + b:g" = function(d) 1.5 * d$b * (d$g == "west"),
    "y ~ a + w + g + splines::ns(b" = function(d) 2 * sin(3 * d$b)
  )
  for (expected in names(means)) {
    d <- planted(means[[expected]])
    fit <- lm(y ~ a + b + w + g, d)
    suggestion <- spec_test(fit, n_boot = 99, seed = 1)$suggestion
    expect_s3_class(suggestion, "formula")
    expect_true(startsWith(deparse1(suggestion), expected), label = deparse1(suggestion))
    expect_lt(sigma(update(fit, suggestion)), 1.15)
  }
})

test_that("the variables behind the terms are named", {
  needs_python()
  d <- planted(function(d) 2 * sin(4 * d$a))
  for (formula in c(y ~ poly(a, 2) + log(w), y ~ splines::bs(a, 4) + log(w):a + log(w))) {
    table <- spec_test(lm(formula, d), n_boot = 99, seed = 1)$components
    expect_setequal(unlist(table$variables), c("a", "w"))
    expect_equal(table$component[1], "curvature in a")
  }
})

test_that("odd names, dots, offsets and fixed effects are kept", {
  needs_python()
  d <- planted(function(d) d$b^2)[c("y", "a", "b", "w", "unit")]
  names(d)[3] <- "stop('b') + `1`"
  fit <- lm(y ~ . - unit - w + offset(log(w)), d)
  mended <- update(fit, spec_test(fit, n_boot = 99, seed = 1)$suggestion)
  expect_equal(mended$offset, log(d$w))
  expect_lt(sigma(mended), sigma(fit) / 1.2)
  names(d)[3] <- "b"
  result <- spec_test(y ~ a + b | unit, d, cluster = ~unit, n_boot = 99, seed = 1)
  expect_equal(deparse1(result$suggestion), "y ~ a + b + I(b^2) | unit")
})

test_that("a mixed fit keeps its random effects", {
  needs_python()
  d <- planted(function(d) d$b^2 + sin(d$unit))
  fit <- lme4::lmer(y ~ a + b + (1 | unit), d)
  mended <- update(fit, spec_test(fit, n_boot = 99, seed = 1)$suggestion)
  expect_named(lme4::fixef(mended), c("(Intercept)", "a", "b", "I(b^2)"))
})

test_that("suggest_model() shows its steps, and its formula gives its last p-value", {
  needs_python()
  d <- planted(function(d) 0.6 * d$b^2 + 0.7 * d$a * d$b)
  d$y <- rpois(nrow(d), exp(0.2 * (0.6 * d$b^2 + 0.7 * d$a * d$b) + 2))
  fit <- glm(y ~ a + b, poisson, d)
  search <- suggest_model(fit, n_boot = 99, seed = 1)
  expect_named(search$steps, c("change", "formula", "pvalue"))
  expect_gte(nrow(search$steps), 2)
  again <- spec_test(update(fit, search$formula), n_boot = 99, seed = 1)
  expect_equal(again$p.value, tail(search$steps$pvalue, 1))
  expect_output(print(search), "optimistic")
})

test_that("a pass suggests nothing, and a variance is suggested as `variance`", {
  needs_python()
  d <- planted(function(d) 0)
  expect_null(spec_test(y ~ a + b, d, n_boot = 99, seed = 1)$suggestion)
  d$y <- d$a + (d$y - d$a) * exp(0.5 * d$b)
  result <- spec_test(y ~ a + b, d, target = "variance", n_boot = 99, seed = 1)
  expect_equal(deparse1(result$suggestion), "~b")
})
