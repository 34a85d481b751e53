# The R side of cases.py.

signatures <- function() {
  exported <- sort(getNamespaceExports("wrtest"))
  listed <- getNamespaceInfo("wrtest", "S3methods")
  methods <- lapply(seq_len(nrow(listed)), function(k) {
    utils::getS3method(listed[[k, 1]], listed[[k, 2]], envir = asNamespace("broom"))
  })
  functions <- c(lapply(exported, getExportedValue, ns = "wrtest"), methods)
  names(functions) <- c(exported, paste(listed[, 1], listed[, 2], sep = "."))
  lapply(functions, function(f) lapply(formals(f), deparse))
}

lassos <- function() {
  set.seed(1)
  x <- matrix(stats::rnorm(40 * 45), 40)
  y <- 3 * x[, 1] + x[, 2]^2 + stats::rnorm(40)
  list(
    dense = wrtest::lasso_model(x, y),
    sparse = wrtest::lasso_model(Matrix::Matrix(x * (abs(x) > 0.5), sparse = TRUE), y),
    frame = wrtest::lasso_model(datasets::iris[-1], datasets::iris[[1]] > 6, "binomial")
  )
}

results <- function() {
  fit <- stats::lm(Ozone ~ Solar.R + Wind + Temp, datasets::airquality)
  spec <- function(...) wrtest::spec_test(..., n_boot = 39, seed = 1)
  list(
    cvm = wrtest::cvm_test(fit, n_boot = 19, seed = 1),
    tcvm = wrtest::tcvm_test(fit),
    zheng = wrtest::zheng_test(fit, n_boot = 19, seed = 1),
    pcvm = wrtest::pcvm_test(fit, n_boot = 19, seed = 1),
    dcov = wrtest::dcov_test(fit, n_boot = 19, seed = 1),
    spec = spec(fit),
    variance = spec(fit, target = "variance"),
    generalized = spec(breaks ~ wool + tension, datasets::warpbreaks, family = "poisson"),
    clustered = spec(uptake ~ conc, as.data.frame(datasets::CO2), cluster = ~Plant),
    sparse = spec(lassos()$dense)
  )
}

suggestion <- function() {
  wrtest::suggest_model(Ozone ~ Solar.R + Wind + Temp, datasets::airquality, n_boot = 39, seed = 1)
}

comparison <- function() {
  wrtest::compare_tests(Ozone ~ Solar.R + Wind + Temp, datasets::airquality, n_boot = 19, seed = 1)
}

designs <- function() {
  generate <- function() stats::lm(mpg ~ wt, datasets::mtcars[sample(32, 25), ])
  c(
    list(wrtest::paper_design("H12", 40, 2), wrtest::study_design("own", generate, list(n = 25))),
    wrtest::paper_designs("H11", 100, covariance = "identity", hypothesis = "null")
  )
}

study <- function(designs, checkpoint = NULL) {
  tests <- list("spec", "cvm", quartic = list("zheng", kernel = "quartic"))
  wrtest::run_study(
    designs, tests,
    n_rep = 4, level = c(0.1, 0.5), n_boot = 19, seed = 1, checkpoint = checkpoint
  )
}

printed <- function(x) utils::capture.output(print(x))
