test_that("every form of an option is matched to the rows used", {
  needs_python()
  data <- transform(airquality, w = Day %% 4, g = factor(Month))
  fit <- lm(Ozone ~ Wind, data, subset = Month != 6, weights = w, na.action = na.exclude)
  chosen <- data[data$Month != 6, ]
  complete <- chosen[!is.na(chosen$Ozone), ]
  used <- complete[complete$w > 0, ]
  by_hand <- lm(Ozone ~ Wind, used, weights = w)
  heat <- data$Temp
  forms <- list(
    ~Temp, "~ Temp", "Temp", ~heat, ~ data$Temp, ~ I(heat + 0 * Wind), data["Temp"],
    data[153:1, "Temp", drop = FALSE], data$Temp, cbind(chosen$Temp), complete$Temp, used$Temp
  )
  for (option in c("covariates", "variance", "basis", "weight")) {
    run <- function(model, value) do.call(tcvm_test, setNames(list(model, value), c("", option)))
    expected <- run(by_hand, used$Temp)
    for (form in forms) expect_same_test(run(fit, form), expected)
  }
  expected <- quick(by_hand, variance = model.matrix(~ factor(Month), used))
  for (form in list(~g, ~ 0 + g, "g", data$g, as.character(data$g), data["g"])) {
    expect_same_test(quick(fit, variance = form), expected, tolerance = 1e-6)
  }
  expect_identical(quick(fit)$n_dropped, nrow(chosen) - nrow(used))
})

test_that("a subset that reorders or repeats rows is followed", {
  needs_python()
  for (rows in list(32:1, c(1:32, 1:5))) {
    fit <- lm(mpg ~ wt, mtcars, subset = rows)
    expected <- quick(mpg ~ wt, mtcars[rows, ], covariates = ~hp)
    expect_same_test(quick(fit, covariates = ~hp), expected)
    expect_same_test(quick(fit, covariates = mtcars$hp), expected)
  }
})

test_that("a dot is every variable but the response, and names stay text", {
  needs_python()
  data <- setNames(mtcars[c("mpg", "wt", "hp")], c("mpg", "wt", "stop('\u00e9') $x$"))
  result <- spec_test(mpg ~ wt, data, covariates = ~., n_boot = 39, seed = 1)
  named <- spec_test(mpg ~ wt, data, covariates = names(data)[-1], n_boot = 39, seed = 1)
  expect_same_test(result, named)
  expect_true(any(grepl("') $x$", named$components$component, fixed = TRUE)))
})

test_that("R functions serve as variance, basis and weight", {
  needs_python()
  fit <- lm(mpg ~ wt + hp, mtcars)
  own <- quick(
    fit,
    variance = function(x, theta) exp(theta["a"] + theta["b"] * x[, "wt"]),
    variance_start = c(a = 2, b = 0)
  )
  expect_equal(unname(own$theta), unname(quick(fit, variance = ~wt)$theta), tolerance = 1e-6)
  expect_named(own$theta, c("a", "b"))
  power <- function(x, theta, fitted) exp(theta[1]) * fitted^theta[2]
  expect_same_test(
    tcvm_test(fit, variance = power, variance_start = c(2, 0)), tcvm_test(fit, variance = "power"),
    tolerance = 1e-5
  )
  expect_same_test(quick(fit, basis = function(x) x^2), quick(fit, basis = ~ I(wt^2) + I(hp^2)))
  expect_same_test(
    quick(fit, covariates = ~ hp + qsec, weight = function(x) x[, "qsec"]),
    quick(fit, weight = "qsec")
  )
  expect_warning(
    quick(fit, variance = power, variance_start = c(2, 0), n_jobs = 2), "one thread",
    class = "wrtest_warning"
  )
})

test_that("bad options are refused in R's terms", {
  needs_python()
  fit <- lm(Ozone ~ Wind, airquality)
  refuses(quick(fit, covariates = ~Solar.R), "Solar.R.*missing \\(NA\\)")
  refuses(quick(fit, covariates = "absent"), "absent")
  refuses(quick(fit, covariates = ~time), "not a variable")
  refuses(quick(fit, covariates = 1:7), "7 rows")
  refuses(quick(fit, covariates = list(1)), "got list")
  refuses(quick(fit, covariates = Ozone ~ Temp), "one-sided")
  refuses(quick(fit, variance = ~ 0 + Temp), "intercept")
  refuses(quick(fit, variance = ~ offset(Temp)), "offset")
  refuses(quick(fit, variance = function(x, theta) stop("mine"), variance_start = 1), "mine")
  refuses(quick(fit, variance = function(x, theta) 1:3, variance_start = 1), "116 rows")
  refuses(quick(fit, basis = function(x) "text"), "numbers")
  refuses(quick(fit, airquality), "`data` has no effect")
  refuses(quick(fit, progress = NA), "TRUE, FALSE or NULL; got NA")
  refuses(quick(fit, target = c("mean", "variance")), "got c\\(")
  refuses(quick(fit, dimension = sum), "function")
  refuses(cvm_test(fit, n_boot = 5), "`n_boot`.*got 5\\.")
  for (seed in list(-1, 1.5, NA, "a")) refuses(cvm_test(fit, seed = seed), "`seed`")
})

test_that("set.seed repeats a run, and a given seed leaves R's generator alone", {
  needs_python()
  run <- function(...) cvm_test(mpg ~ wt, mtcars, n_boot = 19, ...)$null_distribution
  set.seed(1)
  first <- run()
  second <- run()
  set.seed(1)
  run(seed = 2^40)
  expect_identical(run(), first)
  expect_false(identical(first, second))
})
