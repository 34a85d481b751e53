spec <- function(...) spec_test(..., n_boot = 39, seed = 1)

test_that("weights beside a formula are those of a fit", {
  needs_python()
  for (type in c("precision", "sampling", "frequency")) {
    expected <- spec(lm(mpg ~ wt + hp, mtcars, weights = carb), weight_type = type)
    for (weights in list("carb", ~carb, mtcars$carb)) {
      expect_same_test(spec(mpg ~ wt + hp, mtcars, weights = weights, weight_type = type), expected)
    }
  }
  gappy <- transform(mtcars[c("mpg", "wt")], w = replace(mtcars$carb, 1:2, c(NA, 0)))
  result <- spec(mpg ~ ., gappy, weights = "w", weight_type = "precision")
  expect_equal(c(result$n_dropped, length(result$params)), c(2, 2))
  refuses(spec(lm(mpg ~ wt, mtcars), weights = "carb"), "goes with a formula")
  refuses(spec(mpg ~ wt, mtcars, weights = "car"), "not a column")
  refuses(spec(mpg ~ wt, mtcars, weights = 1:3), "lengths do not match")
  refuses(quick(mpg ~ wt, mtcars, weights = "carb", weight_type = "sampling"), "spec_test")
})

test_that("a table of counts is its individuals", {
  needs_python()
  table <- as.data.frame(Titanic)
  formula <- Survived ~ Class + Sex + Age
  expect_warning(result <- spec(glm(formula, binomial, table, weights = Freq)), "weight_type")
  people <- table[rep(seq_len(nrow(table)), table$Freq), ]
  expect_same_test(result, spec(glm(formula, binomial, people), cluster = FALSE), 1e-4)
})

test_that("a svyglm fit brings its weights, strata and clusters", {
  needs_python()
  skip_if_not_installed("survey")
  utils::data("nhanes", package = "survey", envir = environment())
  design <- survey::svydesign(
    ~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes[1:2000, ]
  )
  fit <- survey::svyglm(HI_CHOL ~ race + RIAGENDR, subset(design, race < 4), family = quasibinomial)
  result <- spec(fit, covariates = ~ . + agecat)
  expect_equal(result$params, coef(fit), tolerance = 1e-5)
  expect_match(result$variant, "31 clusters of SDMVPSU; sampling weights.*15 strata")
  by_formula <- spec(
    HI_CHOL ~ race + RIAGENDR, subset(nhanes[1:2000, ], race < 4), family = "quasibinomial",
    weights = ~WTMEC2YR, cluster = ~ SDMVSTRA:SDMVPSU, covariates = ~ . + agecat
  )
  expect_same_test(result, by_formula, 1e-4)
  replicated <- survey::svyglm(HI_CHOL ~ race, survey::as.svrepdesign(design))
  refuses(spec(replicated), "replicate weights")
})
