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
