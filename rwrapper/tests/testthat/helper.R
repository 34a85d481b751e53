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
