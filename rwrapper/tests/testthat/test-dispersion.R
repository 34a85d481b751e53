variance_of <- function(fit) spec_test(fit, target = "variance", n_boot = 99, seed = 1)

test_that("the remedy for mixed counts is written for the library of the fit", {
  needs_python()
  skip_if_not_installed("lme4")
  ticks <- variance_of(lme4::glmer(TICKS ~ YEAR + (1 | BROOD), lme4::grouseticks, poisson))
  expect_match(ticks$advice, "times the family's.*glmer.nb")
  expect_match(ticks$variant, "within each BROOD")
  skip_if_not_installed("glmmTMB")
  calls <- SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest)
  owls <- variance_of(lme4::glmer(calls, glmmTMB::Owls, poisson))
  expect_match(owls$advice, "156 zeros.*family = nbinom2, ziformula = ~ 1")
})

test_that("a variance that nlme models as advised passes", {
  needs_python()
  skip_if_not_installed("nlme")
  set.seed(1)
  d <- data.frame(g = gl(60, 4), x = rnorm(240), kind = gl(2, 1, 240))
  d$y <- rexp(60)[d$g] + rnorm(240) * c(1, 3)[d$kind]
  fit <- nlme::lme(y ~ kind, d, ~ 1 | g)
  expect_match(variance_of(fit)$advice, "weights = varIdent(form = ~ 1 | kind)", fixed = TRUE)
  mended <- nlme::lme(y ~ kind, d, ~ 1 | g, weights = nlme::varIdent(form = ~ 1 | kind))
  expect_gt(variance_of(mended)$p.value, 0.05)
  correlated <- nlme::lme(y ~ x, d, ~ 1 | g, correlation = nlme::corExp(form = ~x))
  expect_error(variance_of(correlated), "needs independent errors")
})

test_that("a variance that is curved in a covariate is advised to get its square", {
  needs_python()
  skip_if_not_installed("nlme")
  set.seed(1)
  d <- data.frame(g = gl(50, 6), x = runif(300, -1, 1))
  d$y <- rnorm(50)[d$g] + rnorm(300) * exp(2 * d$x^2)
  advice <- variance_of(nlme::lme(y ~ x, d, ~ 1 | g))$advice
  expect_match(advice, "varComb(varExp(form = ~ x), varExp(form = ~ I(x^2)))", fixed = TRUE)
})

test_that("weights beside mixed counts are not silently taken for exposures", {
  needs_python()
  skip_if_not_installed("lme4")
  set.seed(1)
  d <- data.frame(g = gl(20, 5), x = rnorm(100), w = rep(1:4, 25))
  d$y <- rpois(100, exp(1 + rnorm(20, 0, 0.5)[d$g]))
  fit <- lme4::glmer(y ~ x + (1 | g), d, poisson, weights = w, nAGQ = 0)
  expect_warning(variance_of(fit), "weight as the exposure")
  expect_error(spec_test(fit, weight_type = "frequency"), "Repeat the rows")
})

test_that("an estimated theta is allowed for in every library, and a fixed one is named", {
  needs_python()
  for (package in c("MASS", "mgcv", "glmmTMB")) skip_if_not_installed(package)
  set.seed(1)
  d <- data.frame(x = rnorm(500))
  d$y <- rnbinom(500, mu = exp(1.5 + 0.3 * d$x), size = 3) * rbinom(500, 1, 0.85)
  expected <- variance_of(MASS::glm.nb(y ~ x, d))$statistic
  tmb <- glmmTMB::glmmTMB(y ~ x, d, family = glmmTMB::nbinom2)
  expect_equal(variance_of(tmb)$statistic, expected, tolerance = 1e-3)
  additive <- mgcv::gam(y ~ x, mgcv::nb(), d, method = "ML")
  expect_equal(variance_of(additive)$statistic, expected, tolerance = 1e-2)
  fixed <- mgcv::gam(y ~ x, mgcv::nb(theta = 20), d)
  expect_match(variance_of(fixed)$advice, "fixed at 0.05.*family = nb")
})
