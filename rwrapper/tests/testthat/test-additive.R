additive_data <- function(n = 200) {
  set.seed(3)
  d <- data.frame(x = runif(n), z = runif(n), w = runif(n), g = gl(2, 1, n), id = gl(20, n / 20))
  d$noise <- stats::rnorm(n, 0, 0.3)
  d$y <- sin(5 * d$x) + d$z^2 + d$w + d$noise
  d
}

suggested <- function(fit) deparse1(quick_spec(fit)$suggestion[[3]])

test_that("the penalty does not move the test, and the fit's own estimates are reported", {
  needs_packages("mgcv")
  d <- transform(additive_data(), weight = rep(c(0, 1, 2, 1.5), 50), x = replace(x, 2, NA))
  smooth <- mgcv::gam(y ~ s(x) + w + offset(z^2), data = d, weights = weight, sp = 1e4)
  result <- quick_spec(smooth, weight_type = "precision")
  rough <- mgcv::gam(y ~ s(x, fx = TRUE) + w, data = d, weights = weight, offset = z^2)
  expect_same_test(result, quick_spec(rough, weight_type = "precision"), 1e-5)
  expect_equal(unname(result$params), unname(coef(smooth)))
  expect_equal(result$nobs, 149)
  expect_setequal(result$searched, c("w", "x"))
})

test_that("suggestions are written as smooths", {
  needs_packages("mgcv")
  d <- additive_data()
  fit_to <- function(more) {
    mgcv::gam(y ~ s(x) + s(z, k = 5) + w + g, data = transform(d, y = y + more))
  }
  expect_equal(suggested(fit_to(6 * (d$w - 0.5)^2)), "s(x) + s(z, k = 5) + g + s(w)")
  expect_equal(suggested(fit_to(0.4 * sin(40 * d$x))), "s(x, k = 20) + s(z, k = 5) + w + g")
  expect_equal(suggested(fit_to(4 * d$x * d$z)), "s(x) + s(z, k = 5) + w + g + ti(x, z)")
  expect_equal(suggested(fit_to(sin(6 * d$x) * (d$g == 2))), "s(x, by = g) + s(z, k = 5) + w + g")
  d$g <- ordered(d$g)
  expect_match(suggested(fit_to(sin(6 * d$x) * (d$g == 2))), "by = factor.g, ordered = FALSE")
})

test_that("suggest_model returns a gam that passes", {
  needs_packages("mgcv")
  d <- transform(additive_data(), y = y + 4 * x * z + 6 * (w - 0.5)^2)
  search <- suggest_model(mgcv::gam(y ~ s(x) + s(z) + w, data = d), n_boot = 39, seed = 1)
  expect_true(search$passes)
  expect_setequal(labels(terms(search$formula)), c("s(x)", "s(z)", "s(w)", "ti(x, z)"))
  expect_equal(fitted(search$fit), fitted(mgcv::gam(search$formula, data = d)))
})

test_that("the impact has the average effects of mgcv's own predictions", {
  needs_packages("mgcv")
  d <- additive_data()
  d$count <- rpois(200, exp(d$y - d$noise + 6 * (d$w - 0.5)^2))
  formula <- count ~ s(x, by = g, k = 5) + ti(x, z, k = 3) + s(log(z), k = 4) + w + g
  fit <- mgcv::gam(formula, poisson, d, sp = rep(1, 5))
  mean_at <- function(...) mean(predict(fit, transform(d, ...), type = "response"))
  expected <- c(
    x = (mean_at(x = x + 1e-6) - mean_at(x = x - 1e-6)) / 2e-6,
    z = (mean_at(z = z + 1e-6) - mean_at(z = z - 1e-6)) / 2e-6,
    "g: 2 vs 1" = mean_at(g = g[2]) - mean_at(g = g[1])
  )
  impact <- quick_spec(fit)$impact
  estimates <- setNames(impact$estimate, impact$variable)
  expect_equal(estimates[names(expected)], expected, tolerance = 1e-4)
})

test_that("random effects keep their penalty, as they do in lme", {
  needs_packages("mgcv")
  d <- transform(additive_data(), y = x + noise + rnorm(20)[id], level = rnorm(20)[id])
  mixed <- quick_spec(nlme::lme(y ~ x + level, d, ~ 1 | id))
  additive <- mgcv::gam(y ~ x + level + s(id, bs = "re"), data = d, method = "REML")
  expect_same_test(quick_spec(additive), mixed, 1e-3)
  by_gamm <- mgcv::gamm(y ~ x + level, data = d, random = list(id = ~1), method = "REML")
  expect_same_test(quick_spec(by_gamm), mixed, 1e-3)
  refuses(quick_spec(by_gamm$gam), "whole result of gamm")
  curves <- mgcv::bam(y ~ x + s(x, id, bs = "fs", k = 3) + level, data = d, discrete = TRUE)
  expect_match(quick_spec(curves)$variant, "random effects of id")
})

test_that("serial correlation is read from bam and gamm", {
  needs_packages("mgcv")
  d <- additive_data()
  series <- mgcv::bam(y ~ s(x, k = 6), data = d, rho = 0.3, AR.start = !duplicated(id))
  expect_match(quick_spec(series)$variant, "time order of the rows within each AR.start")
  one <- mgcv::gamm(y ~ s(x, k = 6), data = d[1:60, ], correlation = nlme::corAR1())
  expect_match(quick_spec(one)$variant, "time order")
})

test_that("mgcv's own families have the variance functions that they imply", {
  needs_packages("mgcv")
  d <- transform(additive_data(), count = rnbinom(200, 3, mu = exp(y)), share = plogis(y - 1))
  model_of <- function(formula, family) quick_spec(mgcv::gam(formula, family, d, sp = 1))$model
  expect_match(model_of(count ~ s(x, k = 5), mgcv::nb()), "negative binomial")
  expect_match(model_of(count ~ s(x, k = 5), mgcv::Tweedie(1.3, "log")), "1.3")
  expect_match(model_of(share ~ s(x, k = 5), mgcv::betar()), "binomial")
  scales <- mgcv::gam(list(y ~ x, ~z), family = mgcv::gaulss(), data = d)
  refuses(quick_spec(scales), "family \"gaulss\"")
})

penalised_lung <- function() {
  stats::na.omit(survival::lung[c("time", "status", "age", "sex", "inst", "ph.karno", "wt.loss")])
}

test_that("a ridge in a survival model has nearly the test of the plain model", {
  needs_packages("survival")
  d <- penalised_lung()
  for (family in c("cox", "weibull")) {
    formula <- Surv(time, status) ~ sex + ridge(age, wt.loss, theta = 50)
    ridged <- quick_spec(formula, d, family = family)
    plain <- quick_spec(Surv(time, status) ~ sex + age + wt.loss, d, family = family)
    expect_equal(ridged$statistic, plain$statistic, tolerance = 0.01)
    expect_lt(abs(rev(ridged$params)[2]), abs(rev(plain$params)[2]))
  }
})

test_that("a pspline is searched in its variable, and a bend gets another", {
  needs_packages("survival")
  d <- penalised_lung()
  pspline <- survival::pspline
  set.seed(1)
  d$time <- rexp(nrow(d), exp(1.2 * abs(d$wt.loss - 10) / 13))
  fit <- survival::coxph(survival::Surv(time, status) ~ pspline(age, 3) + wt.loss, d)
  result <- quick_spec(fit)
  expect_equal(deparse1(result$suggestion[[3]]), "pspline(age, 3) + pspline(wt.loss)")
  expect_equal(unname(result$params[names(coef(fit))]), unname(coef(fit)))
  expect_s3_class(suggest_model(fit, n_boot = 39, seed = 1)$fit, "coxph.penal")
  d$age <- rev(d$age)
  refuses(quick_spec(fit), "data have changed")
})

test_that("estimated frailties are an offset, and their groups are the clusters", {
  needs_packages("survival")
  d <- penalised_lung()
  frailty <- survival::frailty
  fit <- survival::coxph(survival::Surv(time, status) ~ age + sex + frailty(inst, df = 4), d)
  d$known <- fit$frail[factor(d$inst)]
  by_hand <- quick_spec(Surv(time, status) ~ age + sex + offset(known) + cluster(inst), d)
  expect_same_test(quick_spec(fit), by_hand, 1e-3)
  d$inst <- d$inst %% 4
  few <- quick_spec(Surv(time, status) ~ age + sex + frailty(inst, df = 2), d)
  expect_length(few$params, 5)
})

test_that("a cyclic smooth stays cyclic, and given knots do not stop the search", {
  needs_packages("mgcv")
  d <- transform(additive_data(), wave = sin(6 * pi * x) + noise)
  search <- function(fit) suggest_model(fit, n_boot = 39, seed = 1, max_steps = 1)$fit
  knots <- list(x = 0:4 / 4)
  cyclic <- search(mgcv::gam(wave ~ s(x, bs = "cc", k = 5), data = d, knots = knots))
  expect_match(deparse1(formula(cyclic)), '^wave ~ s.x, bs = "cc", k = [0-9]+.$')
  expect_gt(length(coef(cyclic)), 5)
  expect_equal(diff(as.vector(predict(cyclic, data.frame(x = 0:1)))), 0)
  plain <- search(mgcv::gam(wave ~ s(x, bs = "cr", k = 5), data = d, knots = knots))
  expect_gt(length(coef(plain)), 5)
  d$y <- 3 * cos(2 * pi * d$x) * d$z + d$noise
  seasons <- search(mgcv::gam(y ~ s(x, bs = "cc") + s(z), data = d, knots = list(x = 0:1)))
  expect_equal(labels(terms(formula(seasons)))[-(1:2)], 'ti(x, z, bs = c("cc", "cr"))')
})

test_that("the remedy for the variance of a gam is one of mgcv's families", {
  needs_packages("mgcv")
  d <- additive_data()
  advice <- function(y) {
    quick_spec(mgcv::gam(y ~ s(x), poisson, data.frame(x = d$x, y)), target = "variance")$advice
  }
  expect_match(advice(rnbinom(200, 5, mu = 20)), "In mgcv: family = nb()", fixed = TRUE)
  expect_match(advice(rpois(200, 8) * (d$z > 0.3)), "In mgcv: family = ziP()", fixed = TRUE)
})

test_that("a cyclic smooth or margin has no average slope", {
  d <- data.frame(y = c(nottem), month = c(cycle(nottem)), year = floor(c(time(nottem))))
  formulas <- c(
    y ~ s(month, bs = "cc", k = 4) + year, y ~ s(month, bs = "cp", k = 4) + year,
    y ~ te(month, year, bs = c("cc", "cr"), k = 4)
  )
  for (formula in formulas) {
    fit <- mgcv::gam(formula, data = d, knots = list(month = c(0.5, 12.5)))
    expect_equal(suppressWarnings(quick_spec(fit))$impact$variable, "year")
  }
})
