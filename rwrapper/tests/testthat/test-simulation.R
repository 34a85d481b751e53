test_that("a study resumes from its checkpoint, and refuses other settings", {
  needs_python()
  file <- tempfile()
  designs <- paper_designs("H12", n = 100, p = c(2, 4), covariance = "ar")
  tests <- list("tcvm", one = list("cvm", dimension = 1))
  run <- function(...) run_study(designs, tests, 5, c(0.05, 0.5), 19, checkpoint = file, ...)
  table <- run()
  expect_identical(dim(table), c(16L, 13L))
  expect_identical(unique(table$test), c("tcvm", "one"))
  writeLines(head(readLines(file, warn = FALSE), -3), file)
  expect_identical(run(n_jobs = 2), table)
  refuses(run(seed = 1), "seed has changed")

  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (x in list(NULL, "level", "design")) expect_silent(plot_power(table, x))
  refuses(plot_power(table, "absent"), "absent")
})

test_that("a design can be an R function", {
  needs_python()
  size <- 3
  design <- study_design("square", labels = list(n = 60), function() {
    x <- rnorm(60)
    y <- size * x^2 + rnorm(60)
    if (x[1] > 0) nls(y ~ a + b * x, start = c(a = 1, b = 1)) else lm(y ~ x)
  })
  file <- tempfile()
  run <- function(...) run_study(design, "spec", function(d) d$labels$n / 6, n_boot = 39, ...)
  set.seed(1)
  before <- .Random.seed
  table <- run(level = 0.1, seed = 1, checkpoint = file)
  expect_identical(.Random.seed, before)
  expect_identical(c(table$rejection_rate, table$replications, table$n), c(1, 10, 60))
  expect_identical(run(level = 0.1, seed = 1, checkpoint = file), table)
  size <- 0
  refuses(run(level = 0.1, seed = 1, checkpoint = file), "square")

  broken <- study_design("broken", function() stop("no data"))
  expect_warning(table <- run_study(broken, "tcvm", 3), "no data", class = "wrtest_warning")
  expect_identical(table$failed, 3L)
})

test_that("the paper's tables and designs arrive whole", {
  needs_python()
  expect_identical(dim(paper_tables()), c(640L, 7L))
  expect_length(paper_designs(hypothesis = "alternative"), 64)
  expect_output(print(paper_design("H12", 100, 4)), "H12, n = 100, p = 4, a = 0.75")
  refuses(paper_design("H12", 100, 4, intercept = "yes"), "TRUE or FALSE")
})
