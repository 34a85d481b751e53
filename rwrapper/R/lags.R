# Evaluating the lags, leads and differences in an option. They read other rows, so they are taken
# in all the data, as the fit's own were, and only then cut down to the rows of the fit.
#
# A reader whose library has operators of its own gives the fit `lags`: a list of those `operators`,
# and a function `evaluate` of an expression, the fit and a scope. That returns the value in the
# rows of `fit$frame`, or NULL if the data are gone or have changed.

shifting_functions <- c("lag", "lead", "diff", "shift", "head", "tail")

# The operators that exist only within the fits of some library.
operator_homes <- c(
  L = "a dynlm fit", l = "a fixest fit with `panel.id`", f = "a fixest fit with `panel.id`",
  d = "a dynlm fit, or a fixest fit with `panel.id`", lead = "a plm fit"
)

# Returns every call in an expression, the outermost first.
calls_in <- function(expression) {
  if (!is.call(expression) || function_name(expression) == "function") return(list())
  c(list(expression), do.call(c, unname(lapply(as.list(expression)[-1], calls_in))))
}

reads_other_rows <- function(expression, fit) {
  called <- vapply(calls_in(expression), function_name, "")
  any(called %in% c(shifting_functions, names(fit[["lags"]]$operators)))
}

check_operators_exist <- function(expression, fit, scope, argument) {
  called <- vapply(calls_in(expression), function(call) deparse1(call[[1]]), "")
  for (name in setdiff(intersect(called, names(operator_homes)), names(fit[["lags"]]$operators))) {
    if (!exists(name, scope, mode = "function")) {
      abort(
        "`", argument, "` calls ", name, "(), which works only beside ", operator_homes[[name]],
        ". Make ", deparse1(expression), " a column of the data, and name that."
      )
    }
  }
}

# Returns an expression that reads other rows, in the rows of the test.
evaluate_lags <- function(expression, fit, scope, argument) {
  evaluate <- function(code) in_all_rows(code, fit, scope, argument)
  for (call in Filter(is_shift, calls_in(expression))) {
    series <- as.list(call)[["x"]] %or% call[[2]]
    if (isTRUE(or_null(same_values(evaluate(call), evaluate(series))))) {
      abort(
        "In `", argument, "`, ", deparse1(call), " has the same values as ", deparse1(series), ": ",
        "beside this fit it shifts nothing. Make the lag a column of the data, and name that."
      )
    }
  }
  value <- evaluate(expression)
  # A row without a cluster or a time is left out, but the other options need every row.
  if (anyNA(value) && !argument %in% c("cluster", "time")) {
    abort(
      "In `", argument, "`, ", deparse1(expression), " is missing in ",
      sum(!stats::complete.cases(value)), " of the model's rows, as a lag is at the start of a ",
      "series. Fit the model without those rows, and keep them in its data for the lag to read."
    )
  }
  value
}

is_shift <- function(call) {
  is_zero <- function(k) is.numeric(k) && all(k == 0)
  function_name(call) %in% c("lag", "L") && length(call) > 1 &&
    !(length(call) > 2 && is_zero(call[[3]]))
}

in_all_rows <- function(expression, fit, scope, argument) {
  lags <- fit[["lags"]]
  scope <- list2env(lags$operators %or% list(), parent = scope)
  value <- (lags$evaluate %or% evaluate_in_data)(expression, fit, scope)
  if (!is.null(value)) return(take_rows(value, fit$keep))
  if (!is.null(lags) && is.null(fit$frame[[deparse1(expression)]])) {
    abort(
      "`", argument, "` needs all the rows of the data for ", deparse1(expression), ", but they ",
      "are gone or do not match the model's. Pass the `data` that it was fitted to, or fit it ",
      "again."
    )
  }
  evaluate_in_rows(expression, fit, scope, argument)
}

evaluate_in_data <- function(expression, fit, scope) {
  data <- data_of(fit)
  stored <- intersect(all.vars(expression), names(fit$frame))
  place <- if (is.null(data) || all(stored %in% names(data))) or_null(locate_rows(fit, data))
  if (is.null(place)) return(NULL)
  value <- eval(expression, data, scope)
  if (NROW(value) != place$size) {
    abort(
      deparse1(expression), " has ", NROW(value), " values for the ", place$size, " rows of the ",
      "data. Make it a column of the data, with NA where it is not known, and name that."
    )
  }
  take_rows(value, place$rows)
}

# Writes each term such as L(x, 1:2) as L(x, 1) + L(x, 2), so that a suggestion can name one lag.
with_lags_apart <- function(terms, fit, scope) {
  name <- function_name(terms)
  if (name %in% c("+", "-", "*", ":", "(")) {
    return(as.call(c(terms[[1]], lapply(as.list(terms)[-1], with_lags_apart, fit, scope))))
  }
  several <- intersect(c("lag", "lead", "L", "l", "f", "d"), names(fit[["lags"]]$operators))
  lags <- if (name %in% several && length(terms) > 2) evaluate_again(terms[[3]], NULL, scope)
  if (!is.numeric(lags) || length(lags) < 2) return(terms)
  single <- lapply(as.double(lags), function(k) as.call(replace(as.list(terms), 3, k)))
  call("(", Reduce(function(a, b) call("+", a, b), single))
}
