# The result of suggest_model().

#' @rdname suggest_model
#' @param x The result of `suggest_model()`.
#' @param ... Ignored.
#' @exportS3Method broom::tidy
tidy.wrtest_suggestion <- function(x, ...) { # nolint: object_name_linter.
  # A result from version 0.3.0 or earlier does not record its first formula.
  first <- x[["initial_formula"]] %or% if (nrow(x$steps)) NA_character_ else deparse1(x$formula)
  table <- data.frame(
    step = seq_len(nrow(x$steps) + 1) - 1L, change = c(NA_character_, x$steps$change),
    share = c(NA_real_, x[["shares"]])[seq_len(nrow(x$steps) + 1)],
    formula = c(first, x$steps$formula), p.value = c(x$initial_pvalue, x$steps$pvalue)
  )
  structure(table, class = c("tbl_df", "tbl", "data.frame"))
}

# Runs the search, in which the core calls back for each refit. The reply gets the last fit, which
# the core has checked.
run_search <- function(fit, request, arguments, caller) {
  further <- covariate_variables(arguments$covariates, request$covariates, fit)
  refits <- refitter(fit, arguments, further, caller)
  model <- c(fit$parts, list(refit = refits$refit))
  reply <- with_formulas(call_core("suggest_model", c(list(model = model), request)))
  if (!is.null(reply$no_fit)) caution("`$fit` is NULL, because ", reply$no_fit, ".")
  reply["fit"] <- list(if (is.null(reply$no_fit)) refits$fit)
  reply[names(reply) != "no_fit"]
}

# Refits a model for Python, which is given the new fit or the reason why there is none.
refit_for_python <- function(model, formula, link, width, further = list(), nominal = "") {
  change <- list(formula = formula, link = link, width = width, nominal = nominal)
  outcome <- refit_model(read_model(model, NULL), change, further = further)
  outcome$model %or% outcome$reason
}

# Returns what the core must know of a fit to write a suggestion for it.
writing_parts <- function(fit) list(class = class(fit$model)[1], narrowed = narrowed_variables(fit))

# Returns the variables that have many values beyond their range in the fit's rows, as after a
# `subset`. R would place the knots of a spline among those too, so the core writes them out.
narrowed_variables <- function(fit) {
  data <- if (!is.null(fit$call$subset) || length(fit$keep) < fit$total) data_of(fit)
  rows <- if (is.list(data)) or_null(locate_rows(fit, data))$rows[fit$keep]
  if (is.null(rows)) return(NULL)
  is_narrowed <- function(x) {
    if (!is.numeric(x) || !is.null(dim(x)) || all(is.na(x[rows]))) return(FALSE)
    x <- as.double(x)
    mean(x < min(x[rows], na.rm = TRUE) | x > max(x[rows], na.rm = TRUE), na.rm = TRUE) > 0.05
  }
  as.list(names(Filter(is_narrowed, as.list(data))))
}
