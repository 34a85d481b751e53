# What the core is told of a fit with smooths. It tests the same columns without their penalty.
#
# Each smooth is a list of its `code` in the formula, the `values` and `coefficients` of its
# columns, and the `variables` to search in their place. Its other elements are the fields of
# `Smooth`, in the core's inputs/_penalised.py. A random effect has only its `variables`.

# Adds the `smooths` to a `fit` that has only the parametric columns, with their `coefficients`.
with_smooths <- function(fit, smooths, coefficients, frame, dialect) {
  own <- fit$parts$columns
  variables <- do.call(c, unname(lapply(smooths, `[[`, "variables"))) %or% list()
  smooths <- Filter(function(smooth) !is.null(smooth[["values"]]), smooths)
  estimates <- unlist(c(list(coefficients), lapply(unname(smooths), `[[`, "coefficients")))
  estimates[is.na(estimates)] <- 0
  names(estimates) <- make.unique(names(estimates) %or% character())
  bases <- lapply(smooths, function(smooth) take_rows(smooth$values, fit$keep))
  values <- do.call(cbind, c(list(own$values), bases))
  colnames(values) <- names(estimates)
  codes <- rep(vapply(smooths, `[[`, "", "code"), vapply(bases, ncol, 1))
  arguments <- argument_columns(variables[!duplicated(names(variables))], fit$keep)
  fit$parts$penalised <- list(
    columns = matrix_columns(values, c(own$factors, character(length(codes))), c(own$terms, codes)),
    arguments = arguments, dialect = dialect, index = array(drop(values %*% estimates)),
    plain_factors = as.list(names(Filter(function(x) is.factor(x) && !is.ordered(x), frame))),
    smooths = lapply(smooths, smooth_for_core, fit$keep)
  )
  fit$parts$params <- estimates_of(estimates)
  fit$inputs <- own$values
  fit$parts$columns <- with_own(arguments, fit)
  fit$inputs <- fit$parts$columns$values
  fit
}

# Returns the columns that `variables` would have as linear terms. Their names are code.
argument_columns <- function(variables, rows) {
  if (!length(variables)) return(matrix_columns(matrix(0, length(rows), 0)))
  columns <- frame_columns(lapply(variables, take_rows, rows), length(rows))
  unquoted <- function(labels) sub("^`(.*[($].*)`", "\\1", labels)
  colnames(columns$values) <- unquoted(columns$names)
  matrix_columns(columns$values, unquoted(columns$factors), unquoted(columns$terms))
}

smooth_for_core <- function(smooth, keep) {
  evaluate <- function(rows, values, levels) {
    smooth$evaluate(keep[rows], values, lapply(levels, function(row) keep[row]))
  }
  list(
    code = smooth$code, size = smooth$size, arguments = as.list(smooth[["arguments"]]),
    by = c(smooth[["by"]], "")[1], larger = as.list(smooth[["larger"]]),
    holds_margins = !isFALSE(smooth[["holds_margins"]]), uses = as.list(names(smooth$variables)),
    cyclic = as.list(smooth[["cyclic"]]),
    evaluate = if (!is.null(smooth[["evaluate"]])) evaluate
  )
}

# Returns some `rows` of a table. Some numbers get new `values`, and some factors get the level that
# they have in one row.
moved_rows <- function(table, rows, values, levels) {
  moved <- lapply(table, take_rows, rows)
  for (name in names(values)) moved[[name]] <- as.vector(values[[name]])
  for (name in names(levels)) moved[[name]] <- rep(table[[name]][levels[[name]]], length(rows))
  structure(moved, class = "data.frame", row.names = seq_along(rows))
}
