needs_fixest <- function() {
  testthat::skip_if_not(
    requireNamespace("fixest", quietly = TRUE), "fixest is not installed; it is on CRAN only"
  )
  fixest::setFixest_notes(FALSE)
}

test_that("a fixest fit is tested as its formula is", {
  needs_python()
  needs_fixest()
  d <- transform(firm_years(), k = rpois(160, 3))
  d$k[d$firm == 1] <- 0
  expect_same_test(
    quick_spec(fixest::feols(y ~ x + z | firm + h^z, d, cluster = ~firm, weights = ~w)),
    quick_spec(y ~ x + z | firm + h:z, d, cluster = ~firm, weights = "w"), 1e-6
  )
  counts <- fixest::fepois(k ~ x | firm, d, "iid", offset = ~ log(w), subset = ~ year > 1)
  expect_same_test(
    quick_spec(counts),
    quick_spec(k ~ x + offset(log(w)) | firm, d[d$year > 1, ], family = "poisson"), 1e-6
  )
  expect_equal(quick_spec(counts)$nobs, counts$nobs)
  probit <- fixest::feglm(z ~ x + w, d, binomial("probit"), vcov = "hetero")
  expect_same_test(quick_spec(probit), quick_spec(glm(z ~ x + w, binomial("probit"), d)), 1e-6)
  parts <- fixest::feols(y ~ x + w, d, "iid", split = ~z)
  expect_same_test(
    quick_spec(parts[[2]], cluster = d$firm),
    quick_spec(y ~ x + w, d[d$z == 1, ], cluster = ~firm)
  )
})

test_that("i() is searched in its variables, and lags follow the panel", {
  needs_python()
  needs_fixest()
  d <- firm_years()
  expect_same_test(
    quick_spec(fixest::feols(y ~ x + i(h) + i(h, w), d, cluster = ~firm)),
    quick_spec(y ~ x + h + h:w, d, cluster = ~firm), 1e-6
  )
  at <- function(v, step) v[match(paste(d$firm, d$year + step), paste(d$firm, d$year))]
  d <- transform(d, before = at(x, -1), after = at(w, 1), change = y - at(y, -1))
  lagged <- fixest::feols(d(y) ~ l(x, 0:1) + f(w), d, panel.id = ~ firm + year, cluster = ~firm)
  expect_same_test(quick_spec(lagged), quick_spec(change ~ x + before + after, d, cluster = ~firm))
  expect_same_test(
    quick_spec(lagged, covariates = ~ l(w) + d(w)),
    quick_spec(lagged, covariates = cbind(at(d$w, -1), d$w - at(d$w, -1)))
  )
  slopes <- fixest::feols(y ~ x | firm[w], d, cluster = ~firm)
  expect_equal(quick_spec(slopes)$searched, c("x", "w"))
  expect_equal(quick_spec(slopes)$params[["x"]], coef(slopes)[["x"]], tolerance = 1e-6)
})

test_that("the dependence is that of the fit's vcov, and is checked", {
  needs_python()
  needs_fixest()
  d <- firm_years()
  variant <- function(...) quick_spec(fixest::feols(y ~ x | firm, d, ...))$variant
  expect_match(variant(vcov = "cluster"), "20 clusters of firm")
  expect_match(variant(cluster = ~ firm + other), "two-way")
  expect_match(variant(cluster = d$other), "20 clusters")
  expect_match(variant(cluster = ~ year^z), "16 clusters of year:z")
  expect_match(variant(vcov = NW ~ firm + year), "time order of year within each firm")
  refuses(variant(vcov = DK ~ year), "Driscoll-Kraay")

  fit <- fixest::feols(y ~ x, d, cluster = ~other)
  expected <- quick_spec(fit)
  original <- d
  d$other <- d$firm
  refuses(quick_spec(fit), "no longer give its standard errors")
  d$x <- rev(d$x)
  refuses(quick_spec(fit), "data have changed")
  expect_same_test(quick_spec(fit, original), expected)
})

test_that("an effect that grows after adoption gets a suggestion that fixest can fit", {
  needs_python()
  needs_fixest()
  d <- transform(fixest::base_stagg, on = treated == 1 & time_to_treatment >= 0)
  result <- quick_spec(fixest::feols(y ~ on | id + year, d, cluster = ~id))
  expect_match(result$components$component[1], "effect of on varies with the time since adoption")
  expect_equal(
    unname(coef(fixest::feols(result$suggestion, d))),
    unname(coef(fixest::feols(y ~ on + I(on * (time_to_treatment + 1)) | id + year, d)))
  )
})

test_that("other fixest fits are refused by name", {
  needs_python()
  needs_fixest()
  d <- transform(firm_years(), k = rnbinom(160, 2, 0.4))
  refuses(quick_spec(fixest::feols(c(y, w) ~ x, d)), "multiple estimations")
  refuses(quick_spec(fixest::fenegbin(k ~ x, d)), "fenegbin")
  refuses(quick_spec(fixest::feols.fit(d$y, cbind(w = d$w))), "from feols.fit\\(\\)")
  refuses(quick_spec(fixest::feols(y ~ x, d, lean = TRUE)), "lean")
  many <- data.frame(id = rep(1:400, 4), t = rnorm(1600), x = rnorm(1600), y = rnorm(1600))
  refuses(quick_spec(fixest::feols(y ~ x | id[t], many)), "400 varying slopes")
})
