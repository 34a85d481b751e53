# Reading the fits of dynlm::dynlm(). Their rows are a series, so the errors may be correlated.

read_dynlm <- function(model) {
  loadNamespace("dynlm")
  read_series_fit(model, quote(dynlm::dynlm))
}

# Reads a fit by `fitter`, which has dynlm's operators for series.
read_series_fit <- function(model, fitter) {
  has_instruments <- isTRUE(model$twostage)
  # These terms have the instruments too.
  if (has_instruments) model$terms <- attr(model[["model"]], "terms") %or% model$terms
  # The terms' own environment has functions such as d(), which would hide the user's variables.
  scope <- parent.env(environment(model$terms))
  operators <- as.list(environment(model$terms))
  operators <- operators[names(operators) %in% c("L", "d", "trend", "season", "harmon")]
  environment(model$terms) <- scope
  frame <- series_frame(model)
  weights <- if (length(model$weights)) as.double(model$weights)
  fit <- linear_parts(model$terms, frame, weights, model$contrasts)
  model$fitted.values <- as.double(fit$response) - as.double(model$residuals)
  if (has_instruments) {
    fit <- with_two_parts(fit, model$formula)
    fit <- c(with_single_lags(fit), list(fitted = model$fitted.values, dropped = model$na.action))
  } else {
    fit <- as_fitted(with_single_lags(fit), model)
  }
  periods <- periods_of(model$index, model$frequency)
  fit$parts$time <- list(time_labels("the series", periods[fit$keep]))
  fit$labels <- NULL
  fit$call <- list()
  fit$lags <- list(operators = c(operators, lag = stats::lag), evaluate = evaluate_in_series)
  with_series_data(fit, model, scope, fitter)
}

# Evaluates an expression on whole series, and matches its periods to the fit's, as dynlm does.
evaluate_in_series <- function(expression, fit, scope) {
  whole <- fit[["whole_series"]]
  if (is.null(whole) && is.null(fit$data)) return(NULL)
  data <- whole$data
  if (is.matrix(data)) data <- lapply(stats::setNames(nm = colnames(data)), function(x) data[, x])
  value <- eval(expression, c(as.list(fit$data), as.list(data)), scope)
  if (!inherits(value, c("ts", "zoo"))) {
    return(in_model_rows(value, fit) %or% abort(
      deparse1(expression), " is not a time series, so its periods are not known. Make its ",
      "variables ts or zoo objects."
    ))
  }
  take_rows(plain_series(list(value))[[1]], match_periods(fit$model$index, zoo::index(value)))
}

match_periods <- function(ours, theirs) {
  match(round(as.double(ours), 6), round(as.double(theirs), 6))
}

series_frame <- function(model) {
  if (is.null(model[["model"]])) {
    abort("This fit has no copy of its data; fit it again with `model = TRUE`.")
  }
  structure(plain_series(model[["model"]]), terms = model$terms)
}

# Converts a list of time series to a data frame of plain vectors and matrices.
plain_series <- function(frame) {
  plain <- function(x) {
    if (!inherits(x, c("ts", "zoo"))) return(x)
    if (inherits(x, "zoo")) return(zoo::coredata(x))
    if (is.matrix(x)) matrix(x, nrow(x), dimnames = list(NULL, colnames(x))) else as.vector(x)
  }
  structure(lapply(frame, plain), class = "data.frame", row.names = seq_len(NROW(frame[[1]])))
}

# Counts the periods of a regular series. Dates are left for the core to count.
periods_of <- function(index, frequency) {
  if (inherits(index, c("Date", "POSIXt"))) return(index)
  if (is.null(frequency)) return(as.double(index))
  round((as.double(index) - as.double(index[1])) * frequency)
}

# Gives each column of L(x, 1:2) a term of its own, such as L(x, 2), which a suggestion can name.
with_single_lags <- function(fit) {
  columns <- fit$parts$columns
  for (term in unique(columns$terms[duplicated(columns$terms)])) {
    call <- str2lang(term)
    own <- which(columns$terms == term)
    # Each name ends in its lag. Once xts is loaded, some of zoo's own code may come before that.
    endings <- sub(".*[)][.]?", "", columns$names[own])
    lags <- suppressWarnings(as.double(endings))
    if (function_name(call) != "L" || anyNA(lags)) next
    series <- match.call(function(x, k) NULL, call)$x
    labels <- vapply(lags, function(k) deparse1(call("L", series, k)), "")
    for (j in seq_along(own)) fit$frame[[labels[j]]] <- fit$frame[[term]][, j]
    renamed <- function(name) c(labels, name)[match(name, c(columns$names[own], name))]
    if (length(fit$parts$instruments)) {
      fit$parts$instruments <- lapply(fit$parts$instruments, lapply, renamed)
    }
    columns$terms[own] <- columns$names[own] <- colnames(columns$values)[own] <- labels
  }
  fit$parts$columns <- columns
  fit$inputs <- columns$values
  fit
}

# Matches the fit's rows to the periods of its data, so that options can name other series or hold
# a value for every period. That is done only if the call, evaluated again, gives the same fit.
with_series_data <- function(fit, model, scope, fitter) {
  call <- model$call
  call[[1]] <- fitter
  call$formula <- if (isTRUE(model$twostage)) model$formula else fit$formula
  again <- suppressWarnings(evaluate_again(call, NULL, scope))
  if (!same_values(as.double(again$residuals), as.double(model$residuals))) return(fit)
  data <- evaluate_again(call$data, NULL, scope)
  fit$whole_series <- list(data = data)
  series <- data
  if (!inherits(data, c("ts", "zoo"))) {
    series <- evaluate_again(as.name(all.vars(fit$formula)[1]), data, scope)
  }
  index <- if (inherits(series, c("ts", "zoo"))) zoo::index(series) else seq_len(NROW(series))
  rows <- match_periods(model$index, index)
  if (anyNA(rows)) return(fit)
  fit$dropped <- setdiff(seq_along(index), rows)
  if (NROW(data) == length(index)) {
    columns <- plain_series(as.list(as.data.frame(data)))[rows, , drop = FALSE]
    others <- setdiff(names(columns), names(fit$frame))
    fit$frame[others] <- columns[others]
  }
  fit
}
