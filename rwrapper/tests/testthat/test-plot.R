# Returns the strings that a plot writes, which an uncompressed PDF holds in brackets.
written_by <- function(result, ...) {
  file <- tempfile()
  grDevices::pdf(file, width = 10, compress = FALSE, useKerning = FALSE)
  before <- par("mfrow", "mar", "oma", "mgp", "cex", "lend")
  tryCatch({
    testthat::expect_silent(plot(result, ...))
    testthat::expect_identical(par(names(before)), before)
  }, finally = grDevices::dev.off())
  lines <- grep("\\) Tj$", readLines(file, warn = FALSE), value = TRUE, useBytes = TRUE)
  trimws(gsub("\\\\(.)", "\\1", sub("^[^(]*\\((.*)\\) Tj$", "\\1", lines)))
}

two_findings <- function() {
  set.seed(1)
  d <- data.frame(a = rnorm(300), b = rnorm(300), g = sample(c("alpha", "x^2"), 300, TRUE))
  d$y <- d$b^2 + d$a * (d$g == "alpha") + rnorm(300)
  spec_test(y ~ a + b + g, d, n_boot = 99, seed = 1)
}

test_that("plot draws any finding beside the shares, or every covariate", {
  needs_python()
  result <- two_findings()
  share <- sprintf("1. curvature in b: %.3g%% (p = 0.01)", 100 * result$components$share[1])
  expect_true(all(c("Found: curvature in b", share, "suggested term") %in% written_by(result)))
  second <- written_by(result, finding = 2)
  expect_true(all(c("Found: interaction of a and g", "alpha", "x^2") %in% second))
  expect_true(all(c("fitted value", "a", "b", "g") %in% written_by(result, along = "all")))
  expect_identical(intersect(written_by(result, along = c("g", "a")), letters), c("g", "a"))

  for (bad in list(0, 3, TRUE, "1", 1:2, NA_real_)) {
    expect_error(plot(result, finding = bad), "from 1 to 2")
  }
  expect_error(plot(result, along = "z"), "these covariates: a, b, g")
  expect_error(plot(result, along = "a", finding = 1), "not both")
  expect_error(plot(tcvm_test(dist ~ speed, cars), along = "all"), "Only a result of `spec_test`")
})

test_that("plot explains its bands, and draws a curve that a model supplies", {
  needs_python()
  fit <- glm(breaks ~ wool + tension, poisson, warpbreaks)
  result <- spec_test(fit, target = "variance", n_boot = 99, seed = 1)
  expect_true("95% range if the variance is right" %in% written_by(result))

  curve <- list(smooth_x = 1:9, smooth_y = 9:1, smooth_lower = 8:0, smooth_upper = 10:2)
  attr(result, "picture")$departure <- list(
    series = list(c(list(name = "", x = numeric(), y = numeric()), curve)),
    x_label = "time", y_label = "log hazard ratio", reference = 5, ticks = character(), by = "",
    line_label = "estimate", band_label = "95% confidence interval", reference_label = "constant"
  )
  labels <- c("time", "log hazard ratio", "estimate", "constant", "95% confidence interval")
  expect_true(all(labels %in% written_by(result)))
})
