test_that("a result is a plain htest that prints, plots and survives saveRDS", {
  needs_python()
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  fit <- lm(Ozone ~ Wind + Temp, airquality)
  for (test in list(spec_test, cvm_test, tcvm_test, zheng_test, pcvm_test, dcov_test)) {
    result <- test(fit)
    expect_s3_class(result, c("wrtest", "htest"), exact = TRUE)
    file <- tempfile()
    saveRDS(result, file)
    expect_identical(readRDS(file), result)
    expect_output(print(result), "116 (37 dropped", fixed = TRUE)
    before <- par("mfrow", "mar")
    expect_identical(expect_silent(plot(result, main = quote(beta))), result)
    expect_identical(par("mfrow", "mar"), before)
  }
})

test_that("broom makes one row of a result", {
  needs_python()
  skip_if_not_installed("broom")
  result <- spec_test(mpg ~ wt + hp, mtcars, variance = ~wt, n_boot = 39, seed = 1)
  row <- broom::tidy(result)
  expect_identical(names(row)[1:4], c("statistic", "p.value", "method", "alternative"))
  expect_identical(row$p.value, result$p.value)
  expect_length(broom::tidy(tcvm_test(mpg ~ wt + hp, mtcars)), 4)

  set.seed(1)
  bent <- transform(data.frame(x = rnorm(80), z = rnorm(80)), y = 2 * x^2 + rnorm(80))
  results <- lapply(c(y ~ x + z, y ~ x + I(x^2) + z), spec_test, bent, n_boot = 39, seed = 1)
  rows <- do.call(rbind, lapply(results, broom::tidy))
  expect_identical(rows$diagnosis, c("curvature in x", NA))
  expect_identical(rows$suggestion, c("y ~ x + z + I(x^2)", NA))
  expect_identical(c(rows$conf.low[1], rows$conf.high[1]), results[[1]]$effect_interval)
})

test_that("the diagnosis arrives as a data frame with the model's names", {
  needs_python()
  set.seed(1)
  data <- data.frame(a = rnorm(200), b = rnorm(200), c = rnorm(200))
  result <- spec_test(I(a + b + a * c + rnorm(200)) ~ a + b + c, data, n_boot = 199)
  planted <- result$components[result$components$component == "interaction of a and c", ]
  expect_identical(planted$variables, list(c("a", "c")))
  expect_lt(planted$pvalue, 0.05)
  expect_gt(result$effect_size, 0.2)
  expect_output(print(result), result$components$component[1])
})

test_that("compare_tests gives each test's own numbers", {
  needs_python()
  table <- compare_tests(mpg ~ wt, mtcars, tests = list(cvm_test, "tcvm"), n_boot = 39, seed = 1)
  expect_identical(table$test, c("cvm", "tcvm"))
  expect_identical(table$pvalue[1], quick(mpg ~ wt, mtcars)$p.value)
  refuses(compare_tests(mpg ~ wt, mtcars, tests = t.test), "must name tests")
})

test_that("reference tests are those of their packages, or say why not", {
  skip_if_not_installed("lmtest")
  skip_if_not_installed("energy")
  fit <- lm(Ozone ~ Wind + factor(Month), airquality)
  set.seed(1)
  before <- .Random.seed
  table <- reference_tests(fit, seed = 2)
  expect_identical(.Random.seed, before)
  expect_identical(reference_tests(fit, seed = 2), table)
  expect_equal(table$pvalue[table$test == "reset"], unname(lmtest::resettest(fit)$p.value))
  expect_equal(table$pvalue[table$test == "breusch_pagan"], unname(lmtest::bptest(fit)$p.value))
  absent <- !requireNamespace("SpeTestNP", quietly = TRUE)
  expect_identical(startsWith(table$note[table$test == "zheng"], "absent"), absent)
  weighted <- lm(mpg ~ wt, mtcars, weights = hp)
  expect_match(reference_tests(weighted)$note[3:4], "does not take weights")
  expect_match(reference_tests(puromycin())$note[3:4], "only linear")
  needs_python()
  for (model in list(fit, weighted, puromycin())) {
    ours <- unname(dcov_test(model, n_boot = 19)$statistic)
    expect_equal(reference_tests(model)$statistic[1], ours, tolerance = 1e-4)
  }
})
