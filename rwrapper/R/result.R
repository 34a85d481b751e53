#' The result of a test
#'
#' A list of plain R values with the class `c("wrtest", "htest")`. It needs no Python to be
#' printed, plotted, saved or passed to `broom::tidy()`. For [spec_test()], that row also has the
#' `diagnosis`, the `effect_size` with `conf.low` and `conf.high`, the `suggestion` as text, and the
#' `suggested_link`.
#'
#' @section Elements:
#' * `statistic`, `p.value` (also as `pvalue`, its name in Python), `monte_carlo_error`.
#' * `method`, `statistic_name`, `variant`: the test, and how it was calibrated.
#' * `target`, `model` (also as `data.name`), `null_hypothesis`, `alternative`: in words.
#' * `nobs`, `n_dropped`: rows used, and rows dropped for a missing value or a zero weight.
#' * `null_distribution`, `n_boot`, `n_failed`: the bootstrap statistics (`NULL` for an analytic
#'   law), the draws made, and those whose refit failed.
#' * `params`, `theta`: named estimates for the mean and for the variance function, with
#'   `param_names` and `theta_names`. Those in `aliased` are not identified, and are `NA`.
#' * `searched`: the covariates in which a departure was looked for.
#' * `notes`: reasons to doubt the p-value, which were also given as warnings.
#' * `dimension`, `bandwidth`: for the tests that have them.
#' * From [spec_test()], `components`: a data frame of the departures looked for, strongest first,
#'   with adjusted p-values, in which `finding` numbers the distinct ones and `share` is what each
#'   adds; `effect_size` and `effect_interval`: the share of the residual variance explained.
#' * `suggestion`: the formula with the strongest departure mended, for [update()]; for the
#'   variance, a value for `variance`. For a generalized linear model, `suggested_link` and `advice`
#'   say when the link or the family is the suspect.
#'
#' @param x The result of a test.
#' @param ... For `plot()`, graphical parameters of the first panel, such as `main`. `print()`
#'   ignores them.
#' @return `x`, invisibly.
#' @examplesIf pywrtest_available()
#' result <- cvm_test(dist ~ speed, cars, seed = 1)
#' result
#' result$p.value
#' plot(result)
#' @name wrtest-result
NULL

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
  text <- function(value) if (is.language(value)) deparse1(value) else value %or% NA_character_
  found <- x$components[x$components[["finding"]] > 0, ]
  interval <- x$effect_interval %or% c(NA_real_, NA_real_)
  named <- paste(found$component[order(found$finding %or% integer())], collapse = "; ")
  row$diagnosis <- text(if (nzchar(named)) named)
  row$effect_size <- x$effect_size
  row$conf.low <- interval[1]
  row$conf.high <- interval[2]
  row$suggestion <- text(x[["suggestion"]])
  row$suggested_link <- text(x[["suggested_link"]])
  row
}
