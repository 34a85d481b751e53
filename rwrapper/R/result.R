#' The result of a test
#'
#' A list of plain R values with the class `c("wrtest", "htest")`. It can be printed, plotted, saved
#' or passed to `broom::tidy()` without Python. For [spec_test()], the row that `broom::tidy()`
#' returns also has the `diagnosis`, the `effect_size` with `conf.low` and `conf.high`, the
#' `suggestion` as text, the `suggested_link`, and the names of any `influential_rows`.
#'
#' @section Elements:
#' * `statistic`, `p.value`: the test statistic and its p-value, which is also available under its
#'   Python name `pvalue`.
#' * `monte_carlo_error`: the standard error of the p-value that is due to the number of draws.
#' * `method`, `statistic_name`, `variant`: the name of the test, the name of its statistic, and how
#'   the statistic was calibrated.
#' * `target`, `model` (also as `data.name`), `null_hypothesis`, `alternative`: the function that
#'   was tested, the model and the two hypotheses, in words.
#' * `nobs`, `n_dropped`: the numbers of rows used, and dropped for a missing value or a zero
#'   weight.
#' * `null_distribution`: the bootstrap statistics, or `NULL` if the p-value comes from a known
#'   distribution.
#' * `n_boot`, `n_failed`: the number of draws, and how many were left out because their refit
#'   failed.
#' * `params`, `theta`: the named estimates for the mean and for the variance function, whose names
#'   are also in `param_names` and `theta_names`. The parameters in `aliased` are not identified,
#'   and are `NA`.
#' * `searched`: the covariates in which the test looked for a departure.
#' * `notes`: reasons why the p-value may be unreliable. Each was also issued as a warning.
#' * `dimension`, `bandwidth`: the number of indices in the weight function and the kernel
#'   bandwidth, for the tests that have them.
#'
#' A result of [spec_test()] also has these elements.
#' * `components`: a data frame of the departures that the test looked for, strongest first, with
#'   adjusted p-values. Its column `finding` numbers the distinct ones, and `share` is the part of
#'   the effect size that each of those adds.
#' * `effect_size`, `effect_interval`: the share of the residual variance that the findings explain,
#'   and a confidence interval for it. In a Cox model it is a share of the unexplained variation in
#'   who fails at each event.
#' * `suggestion`: the formula, changed to correct the strongest departure, for [update()]. In a
#'   test of the variance, it is a value for `variance`. Give one for a pscl fit to `zeroinfl` or
#'   `hurdle` itself, because `update()` cannot read its bar.
#' * `alternatives`: a data frame of up to three changes that the data cannot tell apart, of which
#'   the first is `suggestion`. It has each `formula` as text, and its `gain` in twice the log
#'   likelihood of new data.
#' * `suggested_link`, `advice`: for a generalized linear model, what to fit instead if the link or
#'   the family seems to be wrong. Likewise for the variance of a mixed model.
#' * `suggested_part`: in a zero-inflated or hurdle model, the part that `suggestion` changes,
#'   "count" or "zero". `components` then has the column `part` too.
#' * `not_searched`: the kinds of departure that were left out because there were too many to try,
#'   or for want of a treatment's time of adoption. A large p-value says nothing about them.
#' * `impact`: whether the findings matter, as a data frame with a row for each `variable` or
#'   contrast. `estimate` is its average effect on the response: for a number per unit, through all
#'   its terms, and for a factor or a 0/1 variable against the reference level. `mended` is the same
#'   with the findings added. `std_error` is that of `estimate`, robust to the dependence that the
#'   test allowed for, and `shift` is their difference in those standard errors. It has no rows if
#'   the model passes, and in a test of the variance. For a [prediction_model()], `variable` names a
#'   part of the rows, `estimate` is their mean prediction and `mended` their mean response.
#' * `influential_rows`: a data frame of the few outlying rows without which the verdict at the 5%
#'   level clearly changes. It is usually empty. `row` is the row name, and `pvalue` is that of a
#'   second test, of the model refitted without all these rows.
#'
#' @param x The result of a test.
#' @param ... For `plot()`, graphical parameters of the first panel, such as `main`, or with `along`
#'   of every panel. `print()` ignores them.
#' @return `x`, invisibly.
#' @examplesIf pywrtest_available()
#' result <- cvm_test(dist ~ speed, cars, seed = 1)
#' result
#' result$p.value
#' plot(result)
#'
#' diagnosis <- spec_test(mpg ~ wt + hp, mtcars, seed = 1)
#' plot(diagnosis, finding = 1)
#' plot(diagnosis, along = "all")
#' @name wrtest-result
NULL

# Convert the list that Python returns to an `htest` object.
as_result <- function(result) {
  result$theta_names[result$theta_names == "Intercept"] <- "(Intercept)"
  names(result$statistic) <- result$statistic_name
  names(result$theta) <- result$theta_names
  names(result$params) <- result$param_names
  result$params[result$aliased] <- NA
  elements <- result[setdiff(names(result), c("picture", "text"))]
  structure(
    c(elements, p.value = result$pvalue, data.name = result$model),
    picture = result$picture, text = result$text, class = c("wrtest", "htest")
  )
}

#' @rdname wrtest-result
#' @export
print.wrtest <- function(x, ...) {
  writeLines(attr(x, "text"))
  invisible(x)
}

#' @exportS3Method broom::tidy
tidy.wrtest <- function(x, ...) { # nolint: object_name_linter.
  row <- NextMethod()
  if (is.null(x$components)) return(row)
  as_text <- function(value) if (is.language(value)) deparse1(value) else value %or% NA_character_
  found <- x$components[x$components[["finding"]] > 0, ]
  interval <- x$effect_interval %or% c(NA_real_, NA_real_)
  diagnosis <- paste(found$component[order(found$finding %or% integer())], collapse = "; ")
  row$diagnosis <- if (nzchar(diagnosis)) diagnosis else NA_character_
  row$effect_size <- x$effect_size
  row$conf.low <- interval[1]
  row$conf.high <- interval[2]
  row$suggestion <- as_text(x[["suggestion"]])
  row$suggested_link <- as_text(x[["suggested_link"]])
  influential <- x[["influential_rows"]]$row
  row$influential_rows <- if (length(influential)) toString(influential) else NA_character_
  row
}
