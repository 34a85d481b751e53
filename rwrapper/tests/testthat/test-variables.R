series <- function(n = 120) {
  set.seed(1)
  d <- data.frame(t = seq_len(n), x = runif(n, 1, 5), z = rnorm(n))
  transform(d, y = log(d$x) + rnorm(n), day = as.Date("2020-01-01") + d$t)
}

test_that("a term that uses other rows is searched as the column that it makes", {
  needs_python()
  y <- ts(series()$y)
  x <- series()$x
  n <- length(y)
  previous <- function(v) c(NA, utils::head(v, -1))
  terms <- expression(
    time(y), seq_along(y), c(NA, y[-n]), previous(y), previous(x), rev(x), I(x / sd(y)),
    factor(cycle(ts(y, frequency = 4)))
  )
  for (term in terms) {
    made <- eval(term)
    result <- quick_spec(lm(eval(call("~", quote(y), call("+", term, quote(sqrt(x)))))))
    expect_false("y" %in% result$searched, label = deparse1(term))
    expect_same_test(result, quick_spec(lm(y ~ made + sqrt(x))))
  }
  expect_identical(quick_spec(lm(y ~ previous(x)))$searched, "previous(x)")
})

test_that("the response is refused as a covariate, but its past and its times are not", {
  needs_python()
  y <- series()$y
  n <- length(y)
  fit <- lm(y ~ seq_along(y))
  refuses(quick_spec(fit, covariates = ~ I(y^2)), "holds the response")
  result <- quick_spec(fit, covariates = ~ time(y) + c(0, y[-n]))
  expect_identical(result$searched, c("time(y)", "c(0, y[-n])"))
})

test_that("d$x is a variable of its own, whatever x may be", {
  needs_python()
  d <- series()
  x <- rev(d$x)
  z <- rev(d$z)
  expect_same_test(quick_spec(lm(d$y ~ log(d$x))), quick_spec(y ~ log(x), d))
  expect_same_test(quick_spec(lm(d[["y"]] ~ log(d[, "x"]))), quick_spec(y ~ log(x), d))
  result <- quick_spec(lm(d$y ~ poly(d$x, 2) * d$z))
  expect_identical(result$searched, c("d$x", "d$z"))
  expect_same_test(result, quick_spec(y ~ poly(x, 2) * z, d))
  expect_same_test(
    quick_spec(lm(d$y ~ d$t), covariates = ~ log(d$x)), quick_spec(y ~ t, d, covariates = ~ log(x))
  )
  d$y <- d$y + 2 * d$z^2
  expect_identical(deparse1(quick_spec(lm(d$y ~ d$z))$suggestion), "d$y ~ d$z + I(d$z^2)")
})

test_that("a variable stands in for a term only while it gives that term", {
  needs_python()
  d <- series()
  x <- d$x
  fit <- lm(y ~ log(x), d["y"])
  expect_identical(quick_spec(fit)$searched, "x")
  x <- rev(x)
  expect_identical(quick_spec(fit)$searched, "log(x)")
  expect_same_test(quick_spec(fit), quick_spec(y ~ log(x), d))
  centred <- lm(y ~ I(x - mean(x)) + I((x - mean(x))^2) + splines::ns(z, 3L), d, subset = t > 9)
  expect_identical(quick_spec(centred)$searched, c("x", "z"))
})

test_that("names of arguments, and parts of names, are not variables", {
  needs_python()
  d <- transform(series(), df = z, x.1 = rev(x))
  fit <- lm(y ~ splines::ns(t, df = 3) + log(x.1) + log(x) + exp(df), d)
  renamed <- y ~ splines::ns(t, 3) + log(u) + log(x) + exp(z)
  expect_same_test(quick_spec(fit), quick_spec(renamed, transform(d, u = x.1)))
})

test_that("dates, times and durations are searched as numbers", {
  needs_python()
  d <- series()
  d$y <- d$y + ((d$t - 60) / 25)^2
  for (when in list(d$day, as.POSIXct(d$day), d$day - d$day[1])) {
    d$when <- when
    d$number <- as.numeric(when)
    fit <- lm(y ~ when + z, d)
    result <- quick_spec(fit)
    expect_same_test(result, quick_spec(y ~ number + z, d))
    expect_identical(result$components$component[1], "curvature in when")
    expect_lt(sigma(update(fit, result$suggestion)), 0.7 * sigma(fit))
  }
  expected <- quick_spec(y ~ z, d, covariates = ~t, cluster = FALSE)
  for (covariates in list(~day, "day", d["day"], d$day)) {
    expect_same_test(quick_spec(y ~ z, d, covariates = covariates, cluster = FALSE), expected, 1e-6)
  }
  expect_identical(quick_spec(y ~ poly(day, 2) + z, d)$searched, c("day", "z"))
})

test_that("weights, clusters and times may be named without quotes", {
  needs_python()
  d <- firm_years()
  expected <- quick_spec(y ~ x, d, cluster = "firm", time = "year")
  expect_same_test(quick_spec(y ~ x, d, cluster = firm, time = year), expected)
  d <- stats::setNames(d[c("y", "x", "w")], c("y", "x", "weights"))
  plain <- function(...) quick_spec(..., cluster = FALSE, weight_type = "precision")
  expected <- plain(lm(y ~ x, d, weights = 1 / weights))
  expect_same_test(plain(y ~ ., d, weights = 1 / weights), expected)
  expected <- plain(y ~ x, d, weights = "weights")
  expect_same_test(plain(y ~ x, d, weights = weights), expected)
  weights <- 1:3
  expect_same_test(plain(y ~ x, d, weights = weights), expected)
  weights <- rev(d$weights)
  expect_warning(plain(y ~ x, d, weights = weights), "differs from the column")
  refuses(quick_spec(y ~ x, d, weights = nowhere), "'nowhere' not found")
  refuses(quick_spec(lm(y ~ x, d), weights = nowhere), "goes with a formula")
})

test_that("a^b after a bar is not taken for a power", {
  needs_python()
  d <- firm_years()
  expect_silent(quick_spec(y ~ x | z^h, d, cluster = ~firm))
  expect_warning(quick_spec(y ~ x^2 | z^h, d, cluster = ~firm), "adds no power of x")
})

test_that("the columns of a time series are found behind a term", {
  needs_python()
  d <- ts(series()[c("x", "y", "z")])
  expect_identical(quick_spec(lm(y ~ log(x), d), covariates = ~ . + z)$searched, c("x", "z"))
})
