graded <- function(n = 240) {
  set.seed(3)
  d <- data.frame(x = rnorm(n), z = rnorm(n), g = gl(2, 1, n, c("a", "b")), w = runif(n, 1, 2))
  d$latent <- d$x + d$z^2 + rlogis(n)
  grades <- c("none", "mild", "bad", "worst")
  d$y <- cut(d$latent, c(-Inf, -0.5, 1, 2.5, Inf), grades, ordered = TRUE)
  d$spread <- cut(d$x + rlogis(n) * c(1, 3)[d$g], c(-Inf, -1.5, 0, 1.5, Inf), 1:4, ordered = TRUE)
  d$x[5] <- NA
  d
}

expect_estimates <- function(ours, theirs) {
  testthat::expect_lt(max(abs(unname(ours) - unname(theirs))), 1e-6)
}

test_that("each library's ordinal fit has our estimates", {
  needs_python()
  for (package in c("MASS", "ordinal", "rms")) skip_if_not_installed(package)
  d <- graded()
  for (link in c("cloglog", "loglog")) {
    fit <- ordinal::clm(y ~ x + g + offset(z / 2), data = d, weights = w, link = link)
    result <- quick_spec(fit)
    expect_estimates(c(result$theta, result$params), coef(fit))
  }
  fit <- MASS::polr(y ~ x + z, d, subset = z > -2, control = list(reltol = 1e-15))
  expect_estimates(quick_spec(fit)$params, coef(fit))
  fit <- rms::lrm(y ~ x + z, d, eps = 1e-9)
  result <- quick_spec(fit)
  expect_estimates(c(-result$theta, result$params), coef(fit))
  expect_equal(quick_spec(y ~ x + z, d, family = "ordinal")$statistic, result$statistic)
  fit <- rms::orm(latent ~ x + z, d, family = "loglog", eps = 1e-9)
  result <- quick_spec(fit)
  expect_estimates(c(-result$theta, result$params), coef(fit))
  expect_match(result$variant, "tested in 12 groups")
})

test_that("nominal effects, scale effects and spaced thresholds are read", {
  needs_python()
  skip_if_not_installed("ordinal")
  d <- graded()
  fit <- ordinal::clm(y ~ x, scale = ~z, nominal = ~g, data = d, threshold = "equidistant")
  result <- quick_spec(fit)
  expect_estimates(c(result$params["x"], result$theta["log scale: z"]), c(fit$beta, fit$zeta))
  of_b <- result$theta[1:3] - result$params["gb"] - result$theta[4:6]
  expect_estimates(c(result$theta[1:3], of_b), t(fit$Theta[, -1]))
  expect_setequal(result$searched, c("x", "z", "g"))
  expect_output(print(result), "y ~ x, nominal = ~g, scale = ~z", fixed = TRUE)
  old <- ordinal::clm2(y ~ x, ~z, ~g, data = na.omit(d), threshold = "equidistant")
  expect_equal(quick_spec(old)$statistic, result$statistic, tolerance = 1e-5)
  refuses(quick_spec(ordinal::clm(y ~ x, data = d, threshold = "symmetric2")), "around zero")
})

test_that("an effect that differs between thresholds is mended by a nominal effect", {
  needs_python()
  for (package in c("MASS", "ordinal")) skip_if_not_installed(package)
  d <- graded(500)
  fit <- ordinal::clm(spread ~ x + g, data = d)
  expect_equal(quick_spec(fit)$suggestion, "add g to the nominal formula")
  found <- suggest_model(fit, n_boot = 39, seed = 1, max_steps = 1)
  expect_equal(coef(found$fit), coef(ordinal::clm(spread ~ x, nominal = ~g, data = d)))
  written <- quick_spec(spread ~ x + nominal(g), d, family = "ordinal")
  expect_equal(written$statistic, quick_spec(found$fit)$statistic)
  expect_match(quick_spec(MASS::polr(spread ~ x + g, d))$advice, "nominal = ~x of clm")
})

test_that("a suggested term is fitted by the same function", {
  needs_python()
  for (package in c("MASS", "ordinal", "nnet", "rms", "survey")) skip_if_not_installed(package)
  d <- na.omit(graded())
  design <- survey::svydesign(~1, weights = ~w, data = d)
  fits <- list(
    MASS::polr(y ~ x + z, d), ordinal::clm2(y ~ x + z, data = d), rms::orm(y ~ x + z, d),
    nnet::multinom(y ~ x + z, d, trace = FALSE), survey::svyolr(y ~ x + z, design)
  )
  for (fit in fits) {
    found <- suggest_model(fit, n_boot = 39, seed = 1, max_steps = 1)
    expect_identical(class(found$fit), class(fit))
    expect_match(deparse1(found$formula), "I[(]z.2[)]|pol[(]z, 2[)]")
  }
})

test_that("a multinomial table is the same as counts, as a matrix and as proportions", {
  needs_python()
  for (package in c("MASS", "nnet")) skip_if_not_installed(package)
  fit <- nnet::multinom(Sat ~ Infl + Cont, MASS::housing, Freq, trace = FALSE, reltol = 1e-16)
  expect_warning(result <- quick_spec(fit), "table of counts")
  expect_estimates(result$params, t(coef(fit)))
  wide <- MASS::housing[MASS::housing$Sat == "Low", c("Infl", "Cont")]
  counts <- matrix(MASS::housing$Freq, ncol = 3, byrow = TRUE)
  fit <- nnet::multinom(counts ~ Infl + Cont, wide, trace = FALSE)
  expect_equal(quick_spec(fit)$statistic, result$statistic, tolerance = 1e-6)
  totals <- rowSums(counts)
  fit <- nnet::multinom(counts / totals ~ Infl + Cont, wide, totals, trace = FALSE)
  expect_equal(quick_spec(fit)$statistic, result$statistic, tolerance = 1e-6)
  refuses(quick_spec(nnet::multinom(counts ~ Infl, wide, decay = 1, trace = FALSE)), "penalised")
})

test_that("the order of text categories is never guessed in silence", {
  needs_python()
  for (package in c("MASS", "ordinal", "nnet")) skip_if_not_installed(package)
  d <- transform(graded(), y = as.character(y))
  refuses(quick_spec(y ~ x, d, family = "ordinal"), "does not guess it")
  expect_warning(quick_spec(MASS::polr(factor(y) ~ x, d)), "alphabetical order: bad < mild")
  expect_match(quick_spec(y ~ x + z, d, family = "multinomial")$variant, "4 categories")
})

test_that("a fit that misses its maximum is refused with a remedy that works", {
  needs_python()
  for (package in c("MASS", "ordinal", "nnet")) skip_if_not_installed(package)
  d <- graded()
  early <- nnet::multinom(y ~ x + z, d, maxit = 2, trace = FALSE)
  refuses(quick_spec(early), "maxit = 10000")
  fit <- MASS::polr(rating ~ temp + contact, ordinal::wine, method = "cauchit")
  refuses(quick_spec(fit), "fit it with clm")
  fit <- ordinal::clm(rating ~ temp + contact, data = ordinal::wine, link = "cauchit")
  expect_equal(unname(quick_spec(fit)$params), unname(fit$beta), tolerance = 1e-3)
})
