chicks <- as.data.frame(datasets::ChickWeight)
spec <- function(...) spec_test(..., n_boot = 39, seed = 1)

test_that("clusters may be a formula, a name or labels", {
  needs_python()
  fit <- lm(weight ~ Time, chicks)
  expected <- spec(fit, cluster = ~Chick)
  expect_match(expected$variant, "50 clusters of Chick")
  expect_same_test(spec(fit, cluster = "Chick"), expected)
  expect_same_test(spec(fit, cluster = as.character(chicks$Chick)), expected)
  refuses(spec(fit, cluster = ~Diet), "Too few clusters")
  refuses(cvm_test(fit, cluster = ~Chick), "spec_test")
})

test_that("absorbed effects give the estimates of dummies", {
  needs_python()
  result <- spec(weight ~ Time | Chick, chicks, cluster = ~Chick)
  expect_equal(result$params[["Time"]], coef(lm(weight ~ Time + Chick, chicks))[["Time"]])
})

test_that("a series warns until its time is given", {
  needs_python()
  lake <- data.frame(level = as.vector(LakeHuron), year = as.vector(time(LakeHuron)))
  expect_warning(spec(level ~ year, lake), "`time`", class = "wrtest_warning")
  in_order <- spec(level ~ year, lake, time = TRUE)
  expect_same_test(spec(level ~ year, lake[98:1, ], time = ~year), in_order)
})
