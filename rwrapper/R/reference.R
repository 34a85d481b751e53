#' Run the tests of other R packages on a model
#'
#' For comparison with this package's tests. It needs no Python.
#' * `dcov` (energy): `n` times the unbiased squared distance covariance of the standardised
#'   covariates and the residuals, which is the statistic of [dcov_test()]. It has no p-value.
#' * `dcov_permutation` (energy): the permutation test of their independence. It takes residuals
#'   for errors, so its level is not exact.
#' * `reset` and `breusch_pagan` (lmtest), with that package's defaults.
#' * `zheng` (SpeTestNP): the statistic of [zheng_test()], with that package's wild bootstrap.
#'
#' @inheritParams spec_test
#' @param n_boot Permutations or bootstrap draws, for the tests that resample.
#' @param seed A whole number for [set.seed()]; R's generator is then left as it was.
#' @return A data frame with the columns `test`, `package`, `statistic`, `pvalue` and `note`. A test
#'   whose package is absent, or that does not suit the model, has no numbers, and its reason is in
#'   `note`.
#' @examples
#' reference_tests(lm(mpg ~ wt + hp, mtcars), seed = 1)
#' @export
reference_tests <- function(model, data = NULL, n_boot = 199, seed = NULL) {
  if (length(n_boot) != 1 || !is_whole(n_boot, 19, 1e6)) {
    abort("`n_boot` must be a whole number from 19 to 1,000,000.")
  }
  fit <- read_model(model, data)
  if (!inherits(fit$model, c("lm", "nls")) || inherits(fit$model, "glm")) {
    abort("These tests need plain least squares on independent rows. Use spec_test().")
  }
  columns <- fit$parts$columns$values
  linear <- is.null(fit$parts$mean)
  parts <- list(
    covariates = varying(columns),
    residuals = as.vector(fit$parts$response - fit$parts$fitted),
    weights = as.vector(fit$parts$weights %or% 1),
    design = if (linear) columns[, !is.na(fit$model$coefficients), drop = FALSE],
    response = as.vector(fit$parts$response - (fit$parts$offset %or% 0)),
    nls = if (!linear) fit$model
  )
  run_references(parts, n_boot, seed)
}

run_references <- function(parts, n_boot, seed) {
  check_seed(seed, .Machine$integer.max)
  if (!ncol(parts$covariates)) abort("There is nothing to test: no covariate varies.")
  residuals <- parts$residuals * sqrt(parts$weights / mean(parts$weights))
  points <- function() scale(few_rows(parts$covariates))
  from_htest <- function(result) c(result$statistic, result$p.value)
  with_seed(seed, rbind(
    reference("dcov", "energy", note = "statistic only", {
      c(length(residuals) * energy::dcovU(points(), residuals), NA)
    }),
    reference("dcov_permutation", "energy", note = "takes residuals for errors", {
      from_htest(energy::dcov.test(points(), residuals, R = n_boot))
    }),
    reference("reset", "lmtest", from_htest(lmtest::resettest(plain_fit(parts)))),
    reference("breusch_pagan", "lmtest", from_htest(lmtest::bptest(plain_fit(parts)))),
    reference("zheng", "SpeTestNP", {
      few_rows(parts$covariates)
      fit <- plain_fit(parts, parts$nls)
      result <- SpeTestNP::SpeTest(fit, type = "zheng", norma = "naive", nboot = n_boot)
      c(result$stat, result$pval)
    })
  ))
}

reference <- function(test, package, numbers, note = "") {
  outcome <- if (requireNamespace(package, quietly = TRUE)) {
    tryCatch(unname(numbers), error = function(e) paste("not run:", conditionMessage(e)))
  } else {
    paste("absent:", package, "is not installed")
  }
  values <- if (is.numeric(outcome)) outcome else c(NA_real_, NA_real_)
  if (is.character(outcome)) note <- outcome
  data.frame(test, package, statistic = values[1], pvalue = values[2], note)
}

few_rows <- function(x) if (nrow(x) > 5000) stop("more than 5,000 rows") else x

# Returns the same model, fitted to plain numeric columns. The other packages fail on factors,
# offsets and aliased columns, and would silently refit a weighted model without its weights.
plain_fit <- function(parts, nls = NULL) {
  if (any(parts$weights != parts$weights[1])) stop("it does not take weights")
  if (!is.null(nls)) return(nls)
  if (is.null(parts$design)) stop("it takes only linear models")
  x <- varying(parts$design)
  data <- data.frame(y = parts$response, x = unname(x))
  stats::lm(if (ncol(x) < ncol(parts$design)) y ~ . else y ~ 0 + ., data)
}
