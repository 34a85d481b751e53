# The project's own checks set the variable, so that they fail where others would skip.
needs_python <- function() {
  available <- pywrtest_available()
  if (available) return(invisible())
  if (nzchar(Sys.getenv("WRTEST_REQUIRE_PYTHON"))) stop(attr(available, "reason"))
  testthat::skip("pywrtest is not installed")
}

quick <- function(model, ...) cvm_test(model, ..., n_boot = 39, seed = 1)

expect_same_test <- function(a, b, tolerance = 1e-9) {
  numbers <- c("statistic", "p.value", "null_distribution", "nobs")
  testthat::expect_equal(unclass(a)[numbers], unclass(b)[numbers], tolerance = tolerance)
}

refuses <- function(expression, pattern) {
  testthat::expect_error(expression, pattern, class = "wrtest_error")
}

michaelis <- rate ~ vm * conc / (k + conc)
puromycin <- function() nls(michaelis, datasets::Puromycin, start = c(vm = 200, k = 0.05))

quick_spec <- function(...) spec_test(..., n_boot = 39, seed = 1)

# A shuffled panel of 20 firms in 8 years, with gaps in the years and one missing value.
firm_years <- function() {
  set.seed(1)
  d <- expand.grid(year = c(1:5, 7, 9, 10), firm = 1:20)
  d <- transform(
    d, x = rnorm(160), w = runif(160, 1, 3), z = rbinom(160, 1, 0.5), h = gl(4, 1, 160),
    other = sample(d$firm)
  )
  d$y <- d$x + d$z + rnorm(20)[d$firm] + rnorm(160)
  d$x[7] <- NA
  d[sample(160), ]
}

# Returns a fit as another session would have it: read from a file, without its data.
without_data <- function(call, d) {
  scope <- list2env(list(gone = d), parent = globalenv())
  fit <- eval(substitute(call), scope)
  rm("gone", envir = scope)
  unserialize(serialize(fit, NULL))
}

needs_survival <- function(...) needs_packages("survival", ...)

expect_same_estimates <- function(fit) {
  ours <- suppressWarnings(quick_spec(fit))$params
  testthat::expect_equal(unname(ours), unname(stats::coef(fit)), tolerance = 1e-6)
}

needs_packages <- function(...) {
  needs_python()
  for (package in c(...)) testthat::skip_if_not_installed(package)
}

expect_params <- function(fit, theirs, tolerance = 1e-6) {
  ours <- suppressWarnings(quick_spec(fit))$params
  testthat::expect_equal(unname(ours), unname(unlist(theirs)), tolerance = tolerance)
}
