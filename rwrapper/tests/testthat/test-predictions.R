patients <- function(n = 400) {
  set.seed(1)
  d <- data.frame(
    `my age` = rnorm(n), dose = c(NA, NA, runif(n - 2)), sex = sample(c("f", "m"), n, TRUE),
    ward = rep(1:40, length.out = n), check.names = FALSE
  )
  d$risk <- plogis(d$`my age`)
  d$died <- factor(rbinom(n, 1, plogis(0.5 * d$`my age` + 2 * (d$sex == "m"))), 0:1, c("no", "yes"))
  d
}

test_that("predictions are tested, plotted and recalibrated as glm would", {
  needs_python()
  d <- patients()
  model <- prediction_model(d[1:3], d$died, cbind(yes = d$risk, no = 1 - d$risk))
  expect_equal(as.vector(fitted(model)), d$risk)
  result <- quick_spec(model)
  expect_equal(unname(result$params), unname(coef(glm(died ~ qlogis(risk), binomial, d))))
  expect_equal(result$impact$mended[1], mean(d$died == "yes"))
  expect_output(print(result), "sex is [fm]")
  expect_equal(deparse1(result$suggestion), "observed ~ log_odds + sex")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(result))
  expect_silent(plot(result, finding = 1))
  expect_silent(plot(result, along = "all"))

  fit <- suggest_model(model, n_boot = 39, seed = 1, max_steps = 1)$fit
  theirs <- glm(died ~ qlogis(risk) + sex, binomial, d)
  expect_equal(unname(coef(fit)), unname(coef(theirs)))
  expect_equal(predict(fit, d[1:2, ], d$risk[1:2]), unname(fitted(theirs)[1:2]))
  link <- predict(fit, d[1:2, ], d$risk[1:2], type = "link", se.fit = TRUE)
  expect_equal(link[1:2], predict(theirs, d[1:2, ], se.fit = TRUE)[1:2], ignore_attr = TRUE)
  expect_s3_class(quick_spec(fit), "wrtest")
  refuses(predict(fit, d[1:2, 1:2], d$risk[1:2]), "needs the column 'sex'")
  unchanged <- suggest_model(model, n_boot = 39, seed = 1, max_steps = 0)$fit
  expect_equal(predict(unchanged, NULL, 0.3), 0.3)
  refuses(predict(unchanged, NULL, 0.3, type = "link"), "not recalibrated")
})

test_that("a drift is located by its dates", {
  needs_python()
  set.seed(1)
  d <- data.frame(day = as.Date("2020-01-01") + 0:99, mean = rnorm(100))
  model <- prediction_model(d["day"], d$mean + rnorm(100) + (-49:50) / 20, d$mean)
  expect_true("day is 2020-01-20 or earlier" %in% quick_spec(model)$impact$variable)
  fit <- suggest_model(model, n_boot = 39, seed = 1, max_steps = 1)$fit
  expect_equal(predict(fit, d, d$mean), unname(fitted(fit)))
  expect_equal(predict(fit, transform(d, day = as.POSIXct(day)), d$mean), unname(fitted(fit)))
})

test_that("the options of predictions name their columns, or those of data", {
  needs_python()
  d <- patients()
  model <- prediction_model(d[1:3], d$died, d$risk, binomial)
  named <- quick_spec(model, d, cluster = ward)
  expect_match(named$variant, "40 clusters of ward")
  expect_same_test(named, quick_spec(model, cluster = d$ward))
  expect_equal(quick_spec(model, covariates = ~sex)$searched, c("the prediction", "sex"))
  expect_true("ward" %in% quick_spec(model, d, covariates = ~ . + ward)$searched)
  expect_match(quick_spec(model, time = TRUE)$variant, "consecutive periods")
  refuses(quick_spec(model, cluster = "ward"), "not a column of `X`")
  refuses(quick_spec(model, variance = ~sex), "does not support predictions")
  refuses(cvm_test(model), "Use `spec_test`")
  refuses(prediction_model(NULL, d$died, qlogis(d$risk)), "plogis")
  refuses(prediction_model(NULL, d$died, d$died), "not the class")
})

test_that("counts with an exposure are recalibrated as with an offset", {
  needs_python()
  set.seed(1)
  years <- runif(200, 1, 3)
  rate <- exp(rnorm(200, sd = 0.5))
  counts <- rpois(200, 2 * rate * years)
  model <- prediction_model(NULL, counts, rate, exposure = years)
  fit <- suggest_model(model, n_boot = 39, seed = 1, max_steps = 1)$fit
  theirs <- glm(counts ~ log(rate), poisson, offset = log(years))
  expect_equal(predict(fit, NULL, rate) * years, unname(fitted(theirs)), tolerance = 1e-6)
})
