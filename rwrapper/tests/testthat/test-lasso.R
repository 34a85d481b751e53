wide_data <- function(n = 120, p = 300) {
  set.seed(1)
  x <- matrix(rnorm(n * p), n, dimnames = list(NULL, paste0("gene ", seq_len(p))))
  index <- x[, 1] - x[, 2]
  list(
    x = x, gaussian = index + x[, 100]^2 + rnorm(n), binomial = rbinom(n, 1, plogis(2 * index)),
    poisson = rpois(n, exp(0.5 * index))
  )
}

quick <- function(...) spec_test(..., n_boot = 99, seed = 1)

test_that("the lasso is glmnet's, and its fits give the same test", {
  d <- wide_data()
  for (family in c("gaussian", "binomial", "poisson")) {
    ours <- lasso_model(d$x, d[[family]], family, penalty = 0.1)
    theirs <- glmnet::glmnet(d$x, d[[family]], family, lambda = 0.1, thresh = 1e-14)
    expect_equal(coef(ours), coef(theirs)[, 1], tolerance = 1e-4)
    expect_equal(fitted(ours) + residuals(ours), d[[family]])
    given <- quick(theirs, list(x = d$x, y = d[[family]]))
    expect_equal(given$null_distribution, quick(ours)$null_distribution)
    expect_equal(given$params, coef(theirs)[, 1])
  }
})

test_that("a cross-validated fit finds its data, and the suggestion is R", {
  d <- wide_data()
  fit <- glmnet::cv.glmnet(d$x, d$gaussian, nfolds = 3)
  result <- spec_test(fit, n_boot = 99, seed = 1)
  expect_equal(result$params, coef(fit)[, 1])
  expect_match(result$suggestion, "I(`gene 100`^2)", fixed = TRUE)
  expect_match(result$null_hypothesis, "some sparse linear model")
  pdf(NULL)
  on.exit(dev.off())
  expect_silent(plot(result))
})

test_that("matrices, sparse matrices, data frames and factors agree", {
  d <- wide_data()
  x <- d$x * (abs(d$x) > 1.3)
  dense <- lasso_model(x, d$binomial, binomial)
  for (other in list(Matrix::Matrix(x, sparse = TRUE), as.data.frame(x))) {
    fit <- lasso_model(other, factor(d$binomial, labels = c("no", "yes")), "binomial")
    expect_equal(coef(fit), coef(dense))
  }
  frame <- data.frame(d$x[, 1:5], g = rep(c("a", "b", "c"), 40))
  fit <- lasso_model(frame, d$x[, 1] + 3 * (frame$g == "c") + d$x[, 9] / 2)
  expect_identical(fit$selected, c("gene.1", "g[c]"))
  expect_output(print(fit), "Lasso fit of a sparse linear model in 7 columns")
})

test_that("what cannot be tested is refused", {
  d <- wide_data()
  x <- d$x
  y <- d$gaussian
  fit <- lasso_model(x, y)
  expect_error(cvm_test(fit), "cannot take a sparse model")
  expect_error(suggest_model(fit), "cannot take a sparse model")
  expect_error(quick(fit, cluster = ~g), "does not support `cluster`")
  expect_error(quick(fit, list(x, y)), "leave `data` out")
  expect_error(lasso_model(x, y[-1]), "lengths do not match")
  expect_error(lasso_model(replace(x, 5, NA), y), "gene 1")
  expect_error(lasso_model(x, d$binomial, binomial("probit")), "canonical link")
  expect_error(quick(glmnet::glmnet(x, y), list(x, rev(y))), "does not match `data`")
  expect_error(quick(glmnet::glmnet(x, y, weights = rep(1:2, 60))), "with weights")
  expect_error(quick(glmnet::glmnet(x, y, alpha = 0)), "`alpha` above zero")
  expect_error(quick(glmnet::glmnet(x, gl(3, 40), "multinomial")), "needs one response")
  expect_error(spec_test(lm(y ~ x)), "lasso_model")
})

test_that("glmnet's options are read from the fit, and not from today's variables", {
  d <- wide_data(p = 100)
  x <- d$x
  y <- d$gaussian
  mixing <- 0
  constant <- FALSE
  ridge <- glmnet::glmnet(x, y, alpha = mixing, nlambda = 5)
  through_zero <- glmnet::glmnet(x, y, intercept = constant, nlambda = 5)
  mixing <- 0.5
  constant <- TRUE
  none <- NULL
  net <- glmnet::glmnet(x, y, weights = none, alpha = mixing, intercept = constant, nlambda = 5)
  refuses(quick(ridge, list(x, y)), "`alpha` above zero")
  refuses(quick(through_zero, list(x, y)), "this fit has none")
  mixing <- 0
  constant <- FALSE
  expect_equal(spec_test(net, n_boot = 19)$params, coef(net)[, length(net$lambda)])
  fit <- glmnet::glmnet(x, y, nlambda = 5)
  y <- y + 0.3 * (x[, 3]^2 - mean(x[, 3]^2))
  refuses(spec_test(fit, n_boot = 19), "does not match `data`")
})

test_that("a relaxed fit has the estimates that coef() gives", {
  d <- wide_data(p = 100)
  x <- d$x
  y <- d$gaussian
  fit <- glmnet::cv.glmnet(x, y, nfolds = 3, nlambda = 8, relax = TRUE, gamma = c(0, 0.25))
  expect_equal(quick(fit, list(x, y))$params, coef(fit)[, 1])
})

test_that("glmnet's two classes may have any codes", {
  d <- wide_data()
  expected <- quick(lasso_model(d$x, d$binomial, "binomial"))
  for (y in list(d$binomial + 1, 2 * d$binomial - 1, d$binomial > 0, cbind(d$binomial + 1))) {
    fit <- glmnet::glmnet(d$x, y, "binomial", lambda = 0.05)
    expect_same_test(quick(fit, list(d$x, y)), expected)
  }
})
