test_that("a missing value in a column that the model does not use raises no warning", {
  needs_python()
  expect_silent(spec_test(lm(Wind ~ Temp, airquality), n_boot = 19, seed = 1))
})

test_that("the core's estimates are those of lm and aov", {
  needs_python()
  fits <- list(
    lm(mpg ~ poly(wt, 2) + factor(cyl) * hp, mtcars),
    lm(mpg ~ wt + offset(qsec), mtcars, weights = 1 / disp, offset = drat),
    lm(Ozone ~ Wind + ordered(Month), airquality, subset = Day > 3, na.action = na.exclude),
    lm(mpg ~ 0 + wt + I(am == 1), mtcars),
    lm(mpg ~ wt + factor(gear), mtcars, contrasts = list(`factor(gear)` = "contr.sum")),
    aov(len ~ supp + dose, ToothGrowth)
  )
  for (fit in fits) {
    result <- tcvm_test(fit)
    expect_equal(result$params, coef(fit), tolerance = 1e-10)
    expect_identical(result$nobs, nobs(fit))
  }
})

test_that("a formula is its lm fit", {
  needs_python()
  expected <- quick(lm(Ozone ~ Wind + Temp, airquality))
  expect_same_test(quick(Ozone ~ Wind + Temp, airquality), expected)
  expect_same_test(quick("Ozone ~ Wind + Temp", airquality), expected)
  expect_identical(expected$n_dropped, 37L)
  ozone <- airquality$Ozone
  wind <- airquality$Wind
  heat <- airquality$Temp
  expect_same_test(
    quick(ozone ~ wind, covariates = "heat"), quick(Ozone ~ Wind, airquality, covariates = "Temp")
  )
})

test_that("a fit needs none of its data", {
  needs_python()
  fit <- local({
    gone <- mtcars
    fit <- lm(mpg ~ log(wt) + hp, gone)
    rm(gone)
    fit
  })
  expect_same_test(
    quick(fit, variance = ~ log(wt)), quick(mpg ~ log(wt) + hp, mtcars, variance = ~ log(wt))
  )
  refuses(quick(fit, covariates = ~qsec), "pass `data`")
  expect_same_test(
    quick(fit, mtcars[32:1, ], covariates = ~qsec), quick(fit, covariates = mtcars$qsec)
  )
})

test_that("columns that lm dropped stay dropped", {
  needs_python()
  data <- transform(mtcars, twice = 2 * wt, nearly = wt + 1e-9 * qsec)
  expected <- quick(mpg ~ wt + hp, data)
  for (name in c("twice", "nearly")) {
    fit <- lm(reformulate(c("wt", name, "hp"), "mpg"), data)
    result <- quick(fit)
    expect_same_test(result, expected)
    expect_identical(result$aliased, name)
    expect_equal(result$params, coef(fit))
  }
})

test_that("other classes are refused by name", {
  refuses(spec_test(lm(cbind(mpg, hp) ~ wt, mtcars)), '"mlm"')
  refuses(spec_test(loess(dist ~ speed, cars)), '"loess"')
  refuses(spec_test(structure(lm(mpg ~ wt, mtcars), class = c("heir", "lm"))), '"heir"')
  refuses(spec_test(mtcars), '"data.frame"')
  refuses(spec_test(Species ~ Sepal.Width, iris), "numeric")
  refuses(spec_test(~wt, mtcars), "y ~ x1")
  refuses(spec_test(structure(lm(mpg ~ wt, mtcars), class = c("own", "lm"))), '"own"')
})

test_that("a fit whose data have changed is refused", {
  needs_python()
  data <- mtcars
  light <- lm(mpg ~ wt, data, model = FALSE)
  fit <- lm(mpg ~ wt, data)
  data$mpg <- rev(data$mpg)
  refuses(quick(light), "another model")
  refuses(quick(fit, covariates = ~hp), "do not match")
  data <- mtcars["hp"]
  refuses(quick(fit, covariates = ~hp), "do not match")
})
