test_that("an option takes lags, leads and differences as plm does", {
  needs_python()
  skip_if_not_installed("plm")
  d <- firm_years()
  at <- function(v, step) v[match(paste(d$firm, d$year + step), paste(d$firm, d$year))]
  d <- transform(d, before = at(w, -1), change = other * w - at(other * w, -1), after = at(w, 1))
  formula <- y ~ lag(x) + plm::lead(x)
  fit <- plm::plm(formula, d, index = c("firm", "year"))
  expected <- quick_spec(fit, covariates = ~ before + change + after)
  shifted <- ~ lag(w) + diff(other * w) + lead(w)
  expect_same_test(quick_spec(fit, covariates = shifted), expected)
  panel <- plm::pdata.frame(d, c("firm", "year"))
  expect_same_test(quick_spec(plm::plm(formula, panel), covariates = shifted), expected)
  refuses(quick_spec(fit, covariates = ~ lag(w, 2)), "lag\\(w, 2\\) is missing in")
  d$y <- rev(d$y)
  refuses(quick_spec(fit, covariates = ~ lag(w)), "Pass the `data`")
})

test_that("beside lm a lag reads all the rows of the data, or is refused", {
  needs_python()
  d <- transform(firm_years(), before = c(NA, head(w, -1)))
  d$x[1] <- NA
  fit <- lm(y ~ x, d)
  expect_same_test(
    quick_spec(fit, covariates = ~ c(NA, head(w, -1)), cluster = ~firm),
    quick_spec(fit, covariates = ~before, cluster = ~firm)
  )
  refuses(quick_spec(fit, covariates = ~ . + lag(w)), "shifts nothing")
  refuses(quick_spec(fit, variance = ~ log(stats::lag(w, -1))), "shifts nothing")
  refuses(quick_spec(fit, covariates = ~ diff(w)), "159 values for the 160 rows")
  refuses(quick_spec(fit, covariates = ~ L(w)), "only beside a dynlm fit")
})
