#' Is this regression model's form right?
#'
#' Start with [spec_test()]. The statistics are computed by the Python package pywrtest, which
#' [install_pywrtest()] sets up once and which is loaded at the first test.
#'
#' Errors have the class `wrtest_error`, and warnings the class `wrtest_warning`.
#'
#' @keywords internal
"_PACKAGE"

`%or%` <- function(value, otherwise) if (is.null(value)) otherwise else value

abort <- function(..., class = NULL) {
  stop(errorCondition(paste0(...), class = c(class, "wrtest_error")))
}

or_null <- function(expression) tryCatch(suppressWarnings(expression), error = function(e) NULL)

is_string <- function(x) is.character(x) && length(x) == 1 && !is.na(x)

is_whole <- function(x, low, high) {
  is.numeric(x) && length(x) > 0 && !anyNA(x) && all(x >= low & x <= high & x == round(x))
}

is_labels <- function(x) is.factor(x) || is.character(x)
