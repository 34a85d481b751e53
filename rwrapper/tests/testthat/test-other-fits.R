test_that("plm's first differences are tested in levels", {
  needs_python()
  skip_if_not_installed("plm")
  d <- transform(firm_years(), y = y + x^2)
  differenced <- function(formula) plm::plm(formula, d, index = c("firm", "year"), model = "fd")
  for (formula in c(y ~ x + z, y ~ x + z - 1, y ~ x + factor(year))) {
    fit <- differenced(formula)
    result <- quick_spec(fit)
    expect_match(result$variant, paste(length(residuals(fit)), "first differences within firm"))
    expect_equal(result$params[["x"]], coef(fit)[["x"]])
    expect_equal(result$params[names(coef(fit))], coef(fit))
    expect_equal(result$components$component[1], "curvature in x")
  }
  expect_equal(coef(differenced(result$suggestion))[["I(x^2)"]], 1, tolerance = 0.2)
  fit$residuals <- rev(fit$residuals)
  refuses(quick_spec(fit), "not the first-difference fit")
})

test_that("a treatment's clock is written as R reads it", {
  needs_python()
  d <- transform(firm_years(), period = match(year, sort(unique(year))))
  d$since <- pmax(d$period - c(2, 4, 6, 9)[d$firm %% 4 + 1], 0)
  d <- transform(d, on = ifelse(since > 0, "yes", "no"), y = firm + 2 * since + rnorm(160))
  result <- quick_spec(y ~ on | firm + year, d, cluster = ~firm)
  expect_match(result$components$component[1], "effect of on varies with the time since adoption")
  expect_equal(eval(result$suggestion[[3]][[2]][[3]], d), d$since)

  d <- transform(d, wave = paste0("w", period + 5), region = firm %% 3)
  d$on[d$period == 1 & d$firm == 2] <- NA
  result <- quick_spec(y ~ on | firm + region^wave, d, cluster = ~firm)
  expect_equal(eval(result$suggestion[[3]][[2]][[3]], d), d$since)

  skip_if_not_installed("plm")
  differenced <- function(formula) plm::plm(formula, d, index = c("firm", "period"), model = "fd")
  expect_equal(
    residuals(differenced(quick_spec(differenced(y ~ on))$suggestion)),
    residuals(differenced(y ~ on + since))
  )
})

test_that("a geeglm fit has its clusters and its own estimates", {
  needs_python()
  skip_if_not_installed("geepack")
  d <- na.omit(firm_years())
  d <- transform(d[order(d$firm, d$year), ], k = rpois(159, exp(y / 3)))
  expected <- quick_spec(glm(k ~ x + offset(log(w)), poisson, d), cluster = ~firm)
  for (corstr in c("independence", "ar1")) {
    fit <- geepack::geeglm(k ~ x + offset(log(w)), poisson, d, id = firm, corstr = corstr)
    expect_same_test(quick_spec(fit), expected)
    expect_equal(quick_spec(fit)$params, coef(fit))
  }
})

test_that("rms fits are tested as lm and glm fits are", {
  needs_python()
  skip_if_not_installed("rms")
  d <- transform(firm_years(), k = rpois(160, 3))
  fit <- rms::ols(y ~ rms::rcs(x, 4) + h, d, weights = w, subset = year > 1)
  same <- lm(y ~ rms::rcs(x, 4) + h, d[d$year > 1, ], weights = w)
  result <- quick_spec(fit, cluster = ~firm, weight_type = "precision")
  expect_same_test(result, quick_spec(same, cluster = ~firm, weight_type = "precision"))
  expect_equal(result$searched, c("x", "h"))
  logistic <- rms::lrm(z ~ x + offset(w / 9), d, x = TRUE, y = TRUE)
  expect_same_test(quick_spec(logistic), quick_spec(glm(z ~ x + offset(w / 9), binomial, d)))
  expect_same_test(
    quick_spec(rms::Glm(k ~ x + w, poisson, d)), quick_spec(glm(k ~ x + w, poisson, d))
  )
  robust <- rms::robcov(rms::lrm(z ~ x, d, x = TRUE, y = TRUE), d$firm)
  refuses(quick_spec(robust), "Give them in `cluster`")
  expect_match(quick_spec(robust, cluster = ~firm)$variant, "20 clusters")
  expect_match(quick_spec(rms::lrm(h ~ x, d))$variant, "4 categories")
  refuses(quick_spec(rms::ols(y ~ x + w, d, penalty = 5)), "penalised")
  d$z <- rev(d$z)
  refuses(quick_spec(logistic), "may have changed")
})

test_that("a family may have any power of the mean, or any function of it, as its variance", {
  needs_python()
  skip_if_not_installed("statmod")
  d <- transform(na.omit(firm_years()), k = rgamma(159, rpois(159, exp(x / 3))))
  own <- function(variance, name = "own") {
    quasi("log", list(
      name = name, varfun = variance, validmu = function(mu) all(mu > 0),
      dev.resids = statmod::tweedie(1.5)$dev.resids, initialize = expression(mustart <- y + 0.1)
    ))
  }
  fit <- glm(k ~ x + w, statmod::tweedie(1.5, 0), d, epsilon = 1e-12)
  result <- quick_spec(fit)
  expect_equal(result$params, coef(fit), tolerance = 1e-5)
  expect_match(result$model, "Tweedie with the power 1.5, log link")
  # It has the name of one of R's own variance functions, but is another.
  expect_same_test(quick_spec(glm(k ~ x + w, own(function(mu) mu^1.5, "mu"), d)), result, 1e-6)
  refuses(quick_spec(k ~ x, d, family = own(function(mu) mu * d$w)), "mean alone")
})

test_that("a missing intercept and overdispersion are tested without a search", {
  needs_python()
  d <- transform(firm_years(), k = rnbinom(160, 2, 0.3))
  expect_equal(quick_spec(lm(w ~ 0 + z, d))$suggestion, w ~ z, ignore_attr = TRUE)
  result <- quick_spec(glm(k ~ 1, poisson, d), target = "variance")
  expect_equal(result$components$component[result$components$finding > 0], "overdispersion")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(result))
})

test_that("a geese fit is tested as its geeglm is, unless its data have changed", {
  needs_python()
  skip_if_not_installed("geepack")
  d <- na.omit(firm_years())
  d <- transform(d[order(d$firm, d$year), ], k = rpois(159, exp(y / 3)))
  formula <- k ~ x + h + offset(log(w))
  fit <- geepack::geese(formula, id = firm, data = d, subset = year > 1, family = poisson)
  same <- geepack::geeglm(formula, poisson, d, id = firm, subset = year > 1)
  expect_same_test(quick_spec(fit), quick_spec(same))
  expect_equal(quick_spec(fit)$params, fit$beta)
  d$k <- rev(d$k)
  refuses(quick_spec(fit), "have changed")
})

test_that("a list of fits is tested as one model with coefficients for each group", {
  needs_python()
  skip_if_not_installed("lme4")
  d <- transform(firm_years(), y = x^2 + rnorm(160), k = rpois(160, 3))
  expected <- quick_spec(lm(y ~ h + h:x, d, subset = year > 1))
  fits <- nlme::lmList(y ~ x | h, d, subset = year > 1, na.action = na.omit)
  expect_equal(quick_spec(fits, d)$statistic, expected$statistic)
  expect_equal(quick_spec(fits, d)$suggestion, expected$suggestion)
  expect_s3_class(suggest_model(fits, d, n_boot = 39, seed = 1)$fit, "lm")
  refuses(quick_spec(fits), "Pass the `data`")
  refuses(quick_spec(fits, transform(d, y = rev(y))), "does not reproduce")
  counts <- lme4::lmList(k ~ w | h, d, poisson, offset = log(w))
  expect_same_test(
    quick_spec(counts, d), quick_spec(glm(k ~ h + h:w, poisson, d, offset = log(w)))
  )
})

test_that("the strata of aov() are random intercepts", {
  needs_python()
  skip_if_not_installed("lme4")
  oats <- MASS::oats
  expected <- quick_spec(lme4::lmer(Y ~ N + V + (1 | B) + (1 | B:V), oats))
  fit <- aov(Y ~ N + V + Error(B / V), oats)
  expect_same_test(quick_spec(fit), expected)
  expect_same_test(quick_spec(aov(Y ~ N + V + Error(B / V / N), oats)), expected)
  oats$Y <- rev(oats$Y)
  refuses(quick_spec(fit), "have changed")
})
