# Reading a fit. The result is a list:
#   parts      what the core needs to fit the model again
#   frame      the variables that the fit has stored, in its rows, those of weight zero included
#   keep       the rows of `frame` with a positive weight
#   complete   where the rows of `frame` are among the `total` that `subset` chose
#   inputs     the matrix that a variance function receives
#   labels     the row names of `frame`, where the fit has them
#   and the `model` itself, its `call`, `formula` and `response`, and the user's `data`.

read_model <- function(model, data) {
  if (is.name(model)) abort("`model` is missing. Pass a fit, or a formula with `data`.")
  if (!is.null(data) && !is.list(data)) abort("`data` must be a data frame.")
  if (is_string(model) || inherits(model, "formula")) model <- fit_formula(model, data)
  kind <- paste(class(model), collapse = " ")
  if (!kind %in% c("lm", "aov lm", "nls")) {
    abort(
      "Cannot test a model of class \"", class(model)[1], "\": the tests hold for least squares ",
      "with one response. Pass a fit from lm(), aov() or nls(), or a formula with `data`.",
      class = "wrtest_unsupported"
    )
  }
  fit <- if (kind == "nls") read_nls(model) else read_lm(model)
  fit$total <- fit$size + length(model$na.action)
  fit$complete <- setdiff(seq_len(fit$total), model$na.action)
  fit$parts <- c(fit$parts, list(
    description = deparse1(fit$formula),
    response = array(as.double(fit$response[fit$keep])),
    fitted = array(as.double(fit$fitted[fit$keep])),
    weights = if (!is.null(model$weights)) array(as.double(model$weights[fit$keep])),
    total = fit$total,
    used = array(fit$complete[fit$keep])
  ))
  c(fit, list(call = model$call, data = data, model = model))
}

fit_formula <- function(formula, data) {
  if (is.character(formula)) formula <- parse_formula(formula, "model")
  if (length(formula) != 3) abort("The formula must have the form y ~ x1 + x2.")
  frame <- in_words(stats::model.frame(formula, data), "Cannot evaluate the formula")
  if (is_labels(frame[[1]]) || NCOL(frame[[1]]) != 1) {
    abort("The response must be one numeric column, not a factor, text or several columns.")
  }
  check_levels(frame)
  model <- in_words(stats::lm(formula, data), "Cannot fit the formula")
  model$call$data <- data
  model
}

parse_formula <- function(text, argument) {
  formula <- or_null(str2lang(text))
  if (!is.call(formula) || !identical(formula[[1]], as.name("~"))) {
    abort("`", argument, "` is not a formula: \"", text, "\".")
  }
  eval(formula, globalenv())
}

in_words <- function(expression, what) {
  tryCatch(expression, error = function(e) {
    if (inherits(e, "wrtest_error")) stop(e)
    abort(what, ": ", conditionMessage(e))
  })
}

positive_rows <- function(weights, size) {
  if (is.null(weights)) seq_len(size) else which(weights > 0)
}

read_lm <- function(model) {
  frame <- in_words(
    stats::model.frame(model),
    "This fit has no copy of its data; fit it again with `model = TRUE`"
  )
  if (is_labels(frame[[1]])) abort("The response must be numeric, not a factor or text.")
  terms <- stats::terms(model)
  design <- stats::model.matrix(terms, frame, model$contrasts)
  if (!identical(dim(design), c(length(model$residuals), length(model$coefficients)))) {
    abort("The data have changed since this model was fitted. Fit it again.")
  }
  keep <- positive_rows(model$weights, nrow(frame))
  columns <- design_columns(design, terms, frame, keep)
  inputs <- columns$values
  # lm() drops a nearly aliased column sooner than the core would. Zeros make the core drop it too.
  if (anyNA(model$coefficients)) columns$values[, is.na(model$coefficients)] <- 0
  offset <- stats::model.offset(frame)
  list(
    parts = list(columns = columns, offset = if (!is.null(offset)) array(as.double(offset[keep]))),
    formula = stats::formula(model), frame = frame, size = nrow(frame), keep = keep,
    labels = attr(frame, "row.names"), inputs = inputs, response = unclass(frame[[1]]),
    fitted = unclass(model$fitted.values)
  )
}
