with_extra_zeros <- function(count = 0, zero = 0) {
  set.seed(1)
  d <- data.frame(x = rnorm(400), z = rnorm(400), g = gl(20, 20), h = gl(4, 1, 400))
  d$w <- runif(400, 1, 2)
  mean <- exp(1.2 + 0.3 * d$x + count * (pmin(d$x^2, 4) - 1) + rnorm(20, 0, 0.3)[d$g])
  d$y <- rnbinom(400, 8, mu = mean) * (runif(400) > plogis(-0.8 + d$z / 2 + zero * (d$z^2 - 1)))
  d$x[3] <- NA
  d
}

test_that("the estimates are those of pscl, for every distribution and link", {
  needs_packages("pscl")
  d <- with_extra_zeros()
  formula <- y ~ x + h + offset(log(w)) | z + offset(w / 9)
  fits <- list(
    pscl::zeroinfl(formula, d, dist = "negbin", subset = z < 2, reltol = 1e-15),
    pscl::zeroinfl(formula, d, link = "cloglog", weights = round(w), reltol = 1e-15),
    pscl::zeroinfl(y ~ x | 1, d, dist = "geometric", link = "log", reltol = 1e-15),
    pscl::hurdle(y ~ . - g - w, d, link = "cauchit", reltol = 1e-15),
    pscl::hurdle(formula, d, dist = "negbin", zero.dist = "geometric", reltol = 1e-15),
    pscl::hurdle(formula, d, dist = "geometric", zero.dist = "poisson", reltol = 1e-15)
  )
  for (fit in fits) expect_params(fit, coef(fit))
  refuses(quick_spec(pscl::hurdle(y ~ x, d, model = FALSE)), "model = FALSE")
})

test_that("a suggestion for pscl mends the part that is wrong", {
  needs_packages("pscl")
  d <- with_extra_zeros(zero = 1)
  fit <- pscl::hurdle(y ~ x | z, d, dist = "negbin")
  result <- quick_spec(fit)
  expect_equal(deparse1(result$suggestion), "y ~ x | z + I(z^2)")
  expect_equal(c(result$suggested_part, result$components$part[1]), c("zero", "zero"))
  mended <- suggest_model(fit, n_boot = 39, seed = 1, max_steps = 1)$fit
  expect_equal(coef(mended), coef(pscl::hurdle(y ~ x | z + I(z^2), d, dist = "negbin")))
})

test_that("the estimates are those of glmmTMB, with random effects in either part", {
  needs_packages("glmmTMB")
  d <- with_extra_zeros()
  tmb <- glmmTMB::glmmTMB
  fits <- list(
    tmb(y ~ x + offset(log(w)) + (1 | g), d, glmmTMB::nbinom1, ziformula = ~ z + (1 | h)),
    tmb(y ~ x + z, d, glmmTMB::truncated_nbinom2, ziformula = ~., dispformula = ~z),
    tmb(y ~ x + (1 | g), d[d$y > 0, ], glmmTMB::truncated_poisson)
  )
  for (fit in fits) expect_params(fit, glmmTMB::fixef(fit)[c("cond", "zi")], 1e-4)
  expect_match(quick_spec(fits[[1]])$null_hypothesis, "random effects of h are right")
  refuses(quick_spec(tmb(w ~ x, d, ziformula = ~1)), "only if its family is poisson")
})

test_that("a suggestion for glmmTMB goes into its ziformula", {
  needs_packages("glmmTMB")
  d <- with_extra_zeros(zero = 1)
  fit <- glmmTMB::glmmTMB(y ~ x + (1 | g), d, glmmTMB::nbinom2, zi = ~z)
  result <- quick_spec(fit)
  expect_equal(deparse1(result$suggestion), "~z + I(z^2)")
  expect_match(result$variant, "20 clusters of g")
  mended <- suggest_model(fit, n_boot = 39, seed = 1, max_steps = 1)$fit
  expect_named(glmmTMB::fixef(mended)$zi, c("(Intercept)", "z", "I(z^2)"))
})
