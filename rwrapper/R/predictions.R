#' Check any model's predictions of new rows
#'
#' Give the result to [spec_test()], which asks whether the predictions are calibrated: overall, at
#' each value of the prediction, and within the covariates. Nothing is fitted, so a wrong level or
#' slope is a finding too. The rows must be ones that the model was not fitted to.
#'
#' [suggest_model()] fits a recalibration. Its `fit` is a [glm()] of the response on the predictions
#' and on any further terms, and `predict(fit, newdata, predicted)` corrects further predictions.
#'
#' @param X The covariates within which to check the predictions, as a data frame or a matrix, or
#'   `NULL`. They need not be those that the model used. A missing value is a group of its own.
#' @param y The observed response. A binomial one is 0 or 1, logical, a factor whose second level is
#'   the event, a proportion, or two columns of successes and failures. A row is left out if its
#'   response, prediction, weight or exposure is missing.
#' @param predicted The predicted mean of the response, on its own scale: a probability, and not log
#'   odds or a class. It may be a column for each of two classes. With `exposure` it is a rate.
#' @param family `"gaussian"`, `"binomial"` or `"poisson"`, or such a [family] object, with its
#'   canonical link. It sets the scale of a recalibration, and counts may have any variance. By
#'   default it is binomial for two classes, Poisson with an `exposure`, and otherwise Gaussian.
#' @param weights Inverse variances, or the trials behind proportions. For sampling or frequency
#'   weights, give the test `weight_type`.
#' @param exposure The time at risk of each count. Its expected value is `predicted` times this.
#' @param object The `fit` of [suggest_model()].
#' @param newdata The covariates of further rows. Only those in the recalibration are needed.
#' @param ... Passed to [predict.glm()]. If `predicted` is given, `type` is `"response"` by default.
#' @return A list that answers to [fitted()] and [residuals()]. `predict()` returns the recalibrated
#'   predictions.
#' @examplesIf pywrtest_available()
#' old <- lm(stations ~ mag, quakes[1:500, ])
#' new <- quakes[501:1000, ]
#' checked <- prediction_model(new[c("mag", "depth")], new$stations, predict(old, new))
#' spec_test(checked, seed = 1)
#' recalibration <- suggest_model(checked, seed = 1)$fit
#' predict(recalibration, new[1:3, ], predict(old, new[1:3, ]))
#' @export
prediction_model <- function(X, y, predicted, family = NULL, # nolint: object_name_linter.
                             weights = NULL, exposure = NULL) {
  if (is.function(family)) family <- family()
  if (inherits(family, "family")) {
    family$family <- sub("^quasi(.)", "\\1", family$family)
    family <- canonical_family(family, "The family of predictions")
  }
  variables <- as_features(X)
  given <- list(y = y, predicted = predicted, weights = weights, exposure = exposure)
  parts <- c(
    Map(prediction_columns, given, names(given)), simple_options(list(family = family)),
    list(features = feature_frame(variables)),
    list(dates = as.list(names(Filter(function(x) inherits(x, c("Date", "POSIXct")), variables))))
  )
  reply <- call_core("prediction_model", list(parts = parts))
  structure(
    reply[names(reply) != "text"],
    parts = parts, variables = variables, text = reply$text, class = "wrtest_predictions",
    labels = rownames(X) %or% names(y)
  )
}

#' @export
print.wrtest_predictions <- function(x, ...) print.wrtest(x)

#' @rdname prediction_model
#' @export
predict.wrtest_recalibration <- function(object, newdata = NULL, predicted, ...) {
  if (missing(predicted)) return(NextMethod())
  table <- recalibration_table(object, deparse1(stats::formula(object)), newdata, predicted)
  on_scale <- function(type = "response", ...) stats::predict.glm(object, table, type = type, ...)
  values <- on_scale(...)
  if (is.vector(values, "numeric")) unname(values) else values
}

#' @export
predict.wrtest_predictions <- function(object, newdata = NULL, predicted, ...) {
  if (...length() && !identical(list(...), list(type = "response"))) {
    abort("These predictions were not recalibrated, so give only `newdata` and `predicted`.")
  }
  recalibration_table(object, "~ 1", newdata, predicted)[[1]]
}

# Returns the variables of a recalibration's formula in new rows, coded as the old ones were.
recalibration_table <- function(object, formula, newdata, predicted) {
  call_core("recalibration_table", list(
    parts = attr(object, "parts"), formula = formula,
    features = feature_frame(as_features(newdata)),
    predicted = prediction_columns(predicted, "predicted")
  ))
}

# Returns covariates as a list of named columns.
as_features <- function(x) {
  if (is.null(x)) return(list())
  if (is.data.frame(x)) return(as.list(plain_numbers(x)))
  if (is.list(x) || length(dim(x)) > 2) abort("`X` must be a data frame, a matrix or NULL.")
  if (is.null(dim(x))) return(list(x1 = x))
  names <- colnames(x) %or% paste0("x", seq_len(ncol(x)))
  stats::setNames(as.list(as.data.frame(as.matrix(x))), names)
}

feature_frame <- function(variables) {
  if (anyDuplicated(names(variables))) abort("`X` has several columns of one name. Rename them.")
  in_days <- function(x) if (inherits(x, "POSIXct")) as.double(x) / 86400 else frame_column(x)
  if (length(variables)) list2DF(lapply(variables, in_days))
}

# Converts a vector, or a table of one or more columns, to a data frame.
prediction_columns <- function(value, argument) {
  if (is.null(value)) return(NULL)
  if (!is.atomic(value) && !is.data.frame(value)) {
    abort("`", argument, "` must have a value for each row; got ", class(value)[1], ".")
  }
  if (length(dim(value)) < 2) return(list2DF(list(y = frame_column(plain_numbers(value)))))
  feature_frame(as_features(value))
}

run_on_predictions <- function(name, model, data, options) {
  if (!is.null(data) && !is.list(data)) abort("`data` must be a data frame.")
  check_data_is_read(model, data, options)
  own <- attr(model, "variables")
  variables <- c(own, plain_numbers(as.list(data))[setdiff(names(data), names(own))])
  parts <- attr(model, "parts")
  if (!is.null(options$covariates)) {
    parts["features"] <- list(feature_frame(chosen_features(options$covariates, own, variables)))
  }
  labelled <- intersect(c("cluster", "time"), names(Filter(Negate(is.null), options)))
  request <- sparse_options(options[setdiff(names(options), c(labelled, "covariates"))])
  request["covariates"] <- list(NULL)
  for (option in labelled) {
    request[[option]] <- prediction_labels(options[[option]], variables, option)
  }
  labels <- attr(model, "labels")
  described <- list(predictions = parts, row_names = if (!is.null(labels)) array(labels))
  reply <- with_formulas(call_core(name, c(list(model = described), request)))
  if (name == "suggest_model") with_recalibration(reply, model, parts) else reply
}

# Reads `covariates`. In a formula, a dot stands for the columns of `X`.
chosen_features <- function(value, own, variables) {
  if (is_string(value) && grepl("~", value, fixed = TRUE)) {
    value <- parse_formula(value, "covariates")
  }
  if (inherits(value, "formula")) {
    if (length(value) != 2) abort("`covariates` must be one-sided, such as ~ x1 + x2.")
    dot <- Reduce(function(a, b) call("+", a, b), lapply(names(own), as.name), 1)
    terms <- stats::terms(eval(do.call(substitute, list(value, list(. = call("(", dot))))))
    value <- all.vars(stats::reformulate(c("1", attr(terms, "term.labels"))))
  }
  if (is.character(value)) look_up(unique(value), variables, "covariates") else as_features(value)
}

look_up <- function(names, variables, argument) {
  for (name in setdiff(names, names(variables))) {
    abort(
      "`", argument, "` names \"", name, "\", which is not a column of `X`. Pass `data` that ",
      "holds it."
    )
  }
  variables[names]
}

# Reads `cluster` or `time`, in all the rows that the user gave.
prediction_labels <- function(value, variables, argument) {
  if (isFALSE(value) || (isTRUE(value) && argument == "time")) return(value)
  columns <- prediction_label_columns(value, variables, argument)
  unname(Map(if (argument == "time") time_labels else group_labels, names(columns), columns))
}

prediction_label_columns <- function(value, variables, argument) {
  if (is_string(value) && grepl("~", value, fixed = TRUE)) value <- parse_formula(value, argument)
  if (inherits(value, "formula")) {
    if (length(value) != 2) abort("`", argument, "` must be one-sided, such as ~ firm.")
    evaluate <- function(term) combined(lapply(term, eval, variables, environment(value)))
    terms <- label_terms(value[[2]], paste0("`", argument, "`"))
    return(in_words(lapply(terms, evaluate), paste0("Cannot evaluate `", argument, "`")))
  }
  if (is.character(value) && length(value) < 10) return(look_up(value, variables, argument))
  if (length(dim(value)) == 2) return(as.data.frame(value))
  stats::setNames(list(value), paste0("`", argument, "`"))
}

# Fits the recalibration at which the search ended. Predictions that it left alone are their own.
with_recalibration <- function(reply, model, parts) {
  found <- reply$recalibration
  if (!is.null(found)) {
    recalibrated <- found$rows
    weights <- as.name(names(recalibrated)[ncol(recalibrated)])
    call <- bquote(stats::glm(.(reply$formula), .(found$family), recalibrated, .(weights)))
    model <- eval(call, list(recalibrated = recalibrated))
    model <- structure(model, parts = parts, class = c("wrtest_recalibration", class(model)))
  }
  c(reply[!names(reply) %in% c("no_fit", "recalibration")], list(fit = model))
}
