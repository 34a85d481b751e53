# The formulas find survival's functions here, as they would if it were attached.
for (name in c("Surv", "strata", "cluster", "coxph", "clogit", "survreg")) {
  assign(name, if (requireNamespace("survival", quietly = TRUE)) getExportedValue("survival", name))
}

test_that("the estimates are those of coxph", {
  needs_survival()
  d <- transform(survival::lung, months = ceiling(time / 90), w = 0.5 + age / 50, twice = 2 * age)
  expect_same_estimates(coxph(Surv(months, status) ~ age + factor(ph.ecog > 0) + twice, d))
  expect_same_estimates(coxph(Surv(months, status) ~ age + sex, d, ties = "breslow", weights = w))
  expect_same_estimates(
    coxph(
      Surv(months, status) ~ age * strata(sex) + offset(ph.ecog / 3) + cluster(inst), d,
      weights = w, subset = age > 45
    )
  )
  expect_same_estimates(coxph(Surv(start, stop, event) ~ age + transplant, survival::heart))
  expect_same_estimates(clogit(case ~ spontaneous + induced + strata(stratum), datasets::infert))
})

test_that("the estimates are those of survreg and tobit", {
  needs_survival("AER")
  d <- transform(survival::lung, low = 100 * floor(time / 100))
  d <- transform(d, high = ifelse(status == 2, low + 100, NA), low = ifelse(low > 0, low, NA))
  for (dist in c("weibull", "lognormal", "loglogistic", "exponential")) {
    expect_same_estimates(survreg(Surv(time, status) ~ age + sex, d, dist = dist))
  }
  expect_same_estimates(survreg(Surv(low, high, type = "interval2") ~ age + strata(sex), d))
  expect_same_estimates(survreg(Surv(time, status, type = "left") ~ age, d, weights = age / 60))
  expect_same_estimates(AER::tobit(pmax(pmin(mpg, 25), 15) ~ wt + hp, 15, 25, data = mtcars))
})

test_that("a fit is tested as its formula is, with its clusters", {
  needs_survival("rms")
  d <- survival::lung
  strat <- rms::strat
  formula <- Surv(time, status) ~ age + ph.karno + strata(sex)
  plain <- quick_spec(formula, d)
  expect_same_test(quick_spec(coxph(formula, d)), plain)
  expect_same_test(quick_spec(rms::cph(Surv(time, status) ~ age + ph.karno + strat(sex), d)), plain)
  clustered <- quick_spec(survreg(Surv(time, status) ~ age + cluster(inst), d))
  expect_match(clustered$variant, "18 clusters of inst")
  given <- quick_spec(Surv(time, status) ~ age, d, family = "weibull", cluster = ~inst)
  expect_same_test(clustered, given, 1e-6)
})

test_that("an effect that fades gets tt() or strata, and the suggestion runs", {
  needs_survival()
  fit <- coxph(Surv(time, status) ~ karno + age, survival::veteran)
  result <- spec_test(fit, n_boot = 199, seed = 1)
  expect_equal(result$components$component[1], "the effect of karno changes with time")
  mended <- update(fit, result$suggestion, tt = function(x, t, ...) x * log(t))
  expect_gt(mended$loglik[2], fit$loglik[2] + 3)
  pdf(NULL)
  on.exit(dev.off())
  expect_no_error(plot(result))

  set.seed(1)
  d <- data.frame(x = rnorm(300), arm = gl(3, 100))
  d$time <- (rexp(300) * exp(-d$x / 2))^ifelse(d$arm == 1, 2, 0.7)
  found <- suggest_model(coxph(Surv(time) ~ x + arm, d), n_boot = 99, seed = 1)
  expect_equal(deparse1(found$formula), "Surv(time) ~ x + strata(arm)")
  expect_equal(coef(found$fit), coef(coxph(Surv(time) ~ x + strata(arm), d)))
})

test_that("bilirubin needs its logarithm, and the mended fit is from the user's function", {
  needs_survival()
  formula <- Surv(time, status == 2) ~ age + bili + albumin + protime + edema
  for (fit in list(coxph(formula, survival::pbc), survreg(formula, survival::pbc))) {
    found <- suggest_model(fit, max_steps = 1, n_boot = 99, seed = 1)
    expect_equal(found$steps$change, "add log(bili)")
    expect_equal(coef(found$fit), coef(update(fit, . ~ . + log(bili))))
  }
})

test_that("clogit, cph and tobit refit their own suggestions", {
  needs_survival("rms", "AER")
  set.seed(1)
  d <- data.frame(x = rnorm(300), z = rnorm(300), set = rep(1:100, 3))
  d <- transform(d, time = rexp(300) * exp(-x / 2 - z^2), y = pmax(x + z^2 + rnorm(300), 0))
  d$case <- as.double(d$time == ave(d$time, d$set, FUN = min))
  fits <- list(
    clogit(case ~ x + z + strata(set), d), rms::cph(Surv(time) ~ x + z, d),
    AER::tobit(y ~ x + z, data = d)
  )
  for (fit in fits) {
    mended <- suggest_model(fit, max_steps = 1, n_boot = 39, seed = 1)$fit
    expect_equal(class(mended), class(fit))
    expect_gt(mended$loglik[2], fit$loglik[2] + 10)
  }
})

test_that("the impact has the fit's estimates and robust errors, and the refit's estimates", {
  needs_survival()
  d <- transform(survival::pbc, pair = id %/% 2)
  formula <- Surv(time, status == 2) ~ age + bili + albumin + strata(sex)
  for (fit in list(coxph(formula, d, cluster = pair), survreg(formula, d, robust = TRUE))) {
    result <- spec_test(fit, n_boot = 99, seed = 1)
    age <- result$impact[result$impact$variable == "age", ]
    expect_equal(age$estimate, coef(fit)[["age"]], tolerance = 1e-6)
    # Ours has a small-sample factor.
    expect_equal(age$std_error / sqrt(vcov(fit)["age", "age"]), 1, tolerance = 0.01)
    if (sum(result$components$finding > 0) == 1) {
      expect_equal(age$mended, coef(update(fit, result$suggestion))[["age"]], tolerance = 1e-6)
    }
  }
})

test_that("what cannot be honoured is refused by name", {
  needs_survival()
  d <- survival::lung
  with_tt <- coxph(Surv(time, status) ~ tt(age), d, tt = function(x, t, ...) x * t)
  refuses(quick_spec(with_tt), "tt\\(\\)")
  refuses(quick_spec(Surv(time, factor(status)) ~ age, d), "Multi-state")
  refuses(quick_spec(coxph(Surv(time, status) ~ age, d, ties = "exact")), "exact partial")
  refuses(quick_spec(survreg(Surv(time, status) ~ age, d, dist = "t")), "this distribution")
  refuses(quick_spec(Surv(age, time, status) ~ sex, d), "Stop time must be > start time")
  refuses(quick_spec(Surv(time - 100, status) ~ age, d), "negative")
  refuses(quick(coxph(Surv(time, status) ~ age, d)), "`cvm_test` does not support a Cox model")
  fit <- coxph(Surv(time, status) ~ age, d)
  d$age <- rev(d$age)
  refuses(quick_spec(fit), "not the maximum-likelihood fit")
})

test_that("the terms that are written for rms have the impact of their refits", {
  needs_survival("rms")
  set.seed(1)
  d <- data.frame(x = rnorm(400), z = rnorm(400))
  d$time <- rexp(400) * exp(-d$x / 2 - d$z^2)
  fits <- list(rms::cph(Surv(time) ~ x + z, d), coxph(Surv(time) ~ x + z, d))
  results <- lapply(fits, spec_test, n_boot = 39, seed = 1)
  expect_match(deparse1(results[[1]]$suggestion), "pol(z, 2)", fixed = TRUE)
  expect_equal(results[[1]]$impact$mended, results[[2]]$impact$mended, tolerance = 1e-4)

  pbc <- survival::pbc
  bent <- spec_test(rms::cph(Surv(time, status == 2) ~ bili, pbc), n_boot = 99, seed = 1)
  expect_identical(bent$suggestion[[3]][[1]], quote(lsp))
  knot <- bent$suggestion[[3]][[3]]
  slopes <- coef(coxph(Surv(time, status == 2) ~ bili + pmax(bili - knot, 0), pbc))
  beyond <- mean(sign(pbc$bili - knot) + 1) / 2
  expect_equal(bent$impact$mended, slopes[[1]] + slopes[[2]] * beyond, tolerance = 1e-4)
})

test_that("an event at time zero gets a function of time that is finite", {
  needs_survival()
  fit <- coxph(Surv(time - 1, status) ~ karno, survival::veteran)
  expect_match(spec_test(fit, n_boot = 199, seed = 1)$advice, "log(t + 1)", fixed = TRUE)
})

test_that("psm and the survival fits to a survey are tested as coxph and survreg are", {
  needs_survival("rms", "survey")
  trial <- transform(survival::veteran, w = 1 + age %% 7 / 2, ward = seq_along(age) %% 30)
  formula <- survival::Surv(time, status) ~ karno + age
  expect_same_test(
    quick_spec(rms::psm(formula, trial)), quick_spec(survival::survreg(formula, trial)), 1e-6
  )
  design <- survey::svydesign(~ward, weights = ~w, data = trial)
  expect_same_test(
    quick_spec(survey::svycoxph(formula, design)),
    quick_spec(survival::coxph(formula, trial, weights = w, cluster = ward)), 1e-6
  )
  expect_same_test(
    quick_spec(survey::svysurvreg(formula, design)),
    quick_spec(survival::survreg(formula, trial, weights = w, cluster = ward)), 1e-6
  )
})
