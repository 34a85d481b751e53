needs_dynlm <- function() {
  testthat::skip_if_not_installed("dynlm")
  suppressPackageStartupMessages(library(zoo)) # dynlm finds its functions only if it is attached.
}

belts <- as.data.frame(datasets::Seatbelts)

test_that("a dynlm fit is a series, with a variable for each lag", {
  needs_python()
  needs_dynlm()
  fit <- dynlm::dynlm(log(front) ~ L(log(front), c(1, 3)) + d(kms), data = datasets::Seatbelts)
  now <- 4:192
  by_hand <- with(belts, data.frame(
    y = log(front[now]), a = log(front[now - 1]), b = log(front[now - 3]),
    change = kms[now] - kms[now - 1], law = law[now]
  ))
  expect_same_test(quick_spec(fit), quick_spec(y ~ a + b + change, by_hand, time = TRUE))
  expect_equal(quick_spec(fit)$searched, c("L(log(front), 1)", "L(log(front), 3)", "d(kms)"))
  expected <- quick_spec(y ~ a + b + change, by_hand, time = TRUE, covariates = "law")
  expect_same_test(quick_spec(fit, covariates = ~law), expected)
  expect_same_test(quick_spec(fit, covariates = belts$law), expected)
})

test_that("dynlm can fit the suggestion for a curve in a lag", {
  needs_python()
  needs_dynlm()
  catch <- log10(datasets::lynx)
  result <- quick_spec(dynlm::dynlm(catch ~ L(catch, 1:2)))
  expect_equal(result$components$component[1], "curvature in L(catch, 2)")
  environment(result$suggestion) <- environment()
  expect_equal(nobs(dynlm::dynlm(result$suggestion)), 112)
})

test_that("a tslm fit is a series with its gaps, on the scale of its lambda", {
  needs_python()
  skip_if_not_installed("forecast")
  approval <- datasets::presidents
  fit <- forecast::tslm(approval ~ trend + season, lambda = 0)
  d <- data.frame(y = log(c(approval)), trend = seq_along(approval), season = gl(4, 1, 120))
  expect_same_test(quick_spec(fit), quick_spec(y ~ trend + season, d, time = TRUE))
  expect_match(quick_spec(fit)$model, "BoxCox(approval, 0)", fixed = TRUE)
})

test_that("a suggestion for a tslm fit leaves the transformation to its lambda", {
  needs_python()
  skip_if_not_installed("forecast")
  set.seed(1)
  sales <- ts(exp((1:60 / 20)^2 + rnorm(60, sd = 0.1)))
  fit <- forecast::tslm(sales ~ trend, lambda = 0)
  expected <- unname(coef(lm(log(sales) ~ poly(1:60, 2, raw = TRUE))))
  expect_equal(unname(coef(update(fit, quick_spec(fit)$suggestion))), expected)
  search <- suggest_model(fit, max_steps = 1, n_boot = 39, seed = 1)
  expect_equal(unname(coef(search$fit)), expected)
  expect_equal(coef(update(fit, search$formula)), coef(search$fit))
})

test_that("an option takes lags as dynlm does", {
  needs_python()
  needs_dynlm()
  fit <- dynlm::dynlm(front ~ L(kms, 2), data = datasets::Seatbelts, end = c(1980, 12))
  now <- 3:144
  expected <- quick_spec(fit, covariates = with(belts, cbind(rear[now - 1], rear[now - 2])))
  expect_same_test(quick_spec(fit, covariates = ~ L(rear, 1:2)), expected)
  expect_same_test(quick_spec(fit, covariates = ~ lag(rear, -1) + L(rear, 2)), expected)
  expect_same_test(
    quick_spec(fit, covariates = ~ d(rear)), quick_spec(fit, covariates = diff(belts$rear)[now - 1])
  )
  refuses(quick_spec(fit, covariates = ~ L(rear, 3)), "missing in 1 of the model's rows")
})

test_that("each of several lags is named by its lag, whatever else is loaded", {
  needs_python()
  needs_dynlm()
  skip_if_not_installed("forecast") # This loads xts, which changes the names of dynlm's columns.
  fit <- dynlm::dynlm(front ~ L(front, c(2, 12)), data = datasets::Seatbelts)
  expect_equal(quick_spec(fit)$searched, c("L(front, 2)", "L(front, 12)"))
})

test_that("a gnls fit is tested as the nls fit with its weights", {
  needs_python()
  skip_if_not_installed("nlme")
  d <- as.data.frame(nlme::Soybean)[c(seq(1, 412, 4)), ]
  fit <- nlme::gnls(
    weight ~ SSlogis(Time, top, middle, scale), d, list(top ~ Variety, middle + scale ~ 1),
    c(19, 0, 55, 8), nlme::corCompSymm(0, ~ 1 | Plot, fixed = TRUE), nlme::varFixed(~Time)
  )
  same <- nls(
    weight ~ (top + more * (Variety == "P")) / (1 + exp((middle - Time) / scale)), d,
    c(top = 19, more = 0, middle = 55, scale = 8), weights = 1 / Time
  )
  result <- quick_spec(fit, d)
  expect_equal(result$params, coef(fit))
  expect_equal(result$searched, c("Time", "Variety"))
  expect_match(result$variant, "clusters of Plot")
  fit <- nlme::gnls(
    weight ~ SSlogis(Time, top, middle, scale), d, list(top ~ Variety, middle + scale ~ 1),
    c(19, 0, 55, 8), weights = nlme::varFixed(~Time)
  )
  options <- list(cluster = d$Plot, covariates = "Time", weight_type = "precision")
  expect_same_test(
    do.call(quick_spec, c(list(fit, d), options)), do.call(quick_spec, c(list(same), options)), 1e-3
  )
  refuses(quick_spec(fit, transform(d, Time = rev(Time))), "data have changed")
  refuses(quick_spec(fit, transform(d, Variety = rev(Variety))), "data have changed")
})
