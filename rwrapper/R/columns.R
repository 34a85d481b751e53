# Reading the options that name or hold variables, as numeric columns in the rows of the test.

# Reads an option given as a one-sided formula, names of variables, a matrix or a data frame.
option_columns <- function(value, fit, argument) {
  if (is_string(value) && grepl("~", value, fixed = TRUE)) value <- parse_formula(value, argument)
  if (inherits(value, "formula")) return(formula_columns(value, fit, argument))
  if (is.character(value) && is.null(dim(value))) {
    labels_rows <- anyDuplicated(value) && length(value) >= length(fit$keep)
    if (!labels_rows) return(named_columns(value, fit, argument))
    value <- factor(value)
  }
  value_columns(value, fit, argument)
}

value_columns <- function(value, fit, argument) {
  value <- without_units(plain_numbers(value))
  if (!is.data.frame(value) && !is.factor(value)) check_numbers(value, argument)
  refuse_response(colnames(value), fit, argument)
  value <- aligned(value, fit, argument)
  if (is.factor(value)) value <- stats::setNames(list(value), argument)
  if (is.list(value)) frame_columns(value, length(fit$keep)) else matrix_columns(as.matrix(value))
}

check_numbers <- function(value, argument) {
  if (!(is.numeric(value) || is.logical(value)) || length(dim(value)) > 2) {
    abort(
      "`", argument, "` must be a one-sided formula, names of variables, a numeric matrix or a ",
      "data frame; got ", class(value)[1], "."
    )
  }
}

# Returns a matrix with its labels, as the core reads it. `terms` names the term behind each column.
# `factors` names it only if the term consists entirely of factors.
matrix_columns <- function(values, factors = character(ncol(values)), terms = NULL) {
  names <- colnames(values) %or% character(ncol(values))
  unnamed <- is.na(names) | !nzchar(names)
  names[unnamed] <- paste0("x", which(unnamed))
  storage.mode(values) <- "double"
  attributes(values) <- list(dim = dim(values), dimnames = list(NULL, names))
  list(
    values = values, names = array(names), factors = array(factors), terms = array(terms %or% names)
  )
}

# Returns `rows` of a model matrix, with the term and the factor behind each column.
design_columns <- function(design, terms, frame, rows = seq_len(nrow(design))) {
  labels <- attr(terms, "term.labels")
  uses <- attr(terms, "factors") > 0
  # A mixed model's frame also holds its grouping factors, and they do not always come last.
  places <- match(vapply(as.list(attr(terms, "variables"))[-1], deparse1, ""), names(frame))
  is_factor <- vapply(frame, is_labels, TRUE)[if (anyNA(places)) seq_along(places) else places]
  pure <- vapply(seq_along(labels), function(j) all(is_factor[uses[, j]]), TRUE)
  term <- attr(design, "assign") + 1
  dimnames(design) <- list(NULL, colnames(design))
  values <- if (length(rows) < nrow(design)) take_rows(design, rows) else design
  matrix_columns(values, c("", ifelse(pure, labels, ""))[term], c("1", labels)[term])
}

# Returns the model matrix of `terms`, given the values of its variables.
coded_columns <- function(terms, values, size) {
  warn_of_stray_text(values)
  frame <- lapply(values, with_dummies)
  check_width(terms, frame)
  frame <- structure(frame, class = "data.frame", row.names = seq_len(size), terms = terms)
  design_columns(stats::model.matrix(terms, frame), terms, frame)
}

# Prepares a variable for model.matrix(): dates and logicals become numbers, and labels become an
# unordered factor unless they have contrasts of their own.
with_dummies <- function(x) {
  x <- plain_numbers(x)
  if (is.logical(x) || has_units(x)) return(unclass(x) + 0)
  if (!is_labels(x) || !is.null(attr(x, "contrasts"))) return(x)
  x <- factor(x, ordered = FALSE)
  if (nlevels(x) < 2) as.double(x) else x
}

frame_columns <- function(variables, size) {
  if (!length(variables)) return(matrix_columns(matrix(0, size, 0)))
  names(variables) <- make.unique(names(variables))
  sum <- Reduce(function(a, b) call("+", a, b), lapply(names(variables), as.name))
  terms <- stats::terms(eval(call("~", sum)))
  select_columns(in_words(coded_columns(terms, variables, size), "Cannot code the variables"), -1)
}

select_columns <- function(columns, which) {
  values <- columns$values[, which, drop = FALSE]
  matrix_columns(values, columns$factors[which], columns$terms[which])
}

named_columns <- function(names, fit, argument) {
  names <- unique(names)
  if (!length(names) || anyNA(names) || !all(nzchar(names))) {
    abort("`", argument, "` must name at least one variable, and no empty or missing name.")
  }
  refuse_response(names, fit, argument)
  own <- fit$parts$columns
  if (all(names %in% own$names)) {
    own$values <- fit$inputs
    return(select_columns(own, match(names, own$names)))
  }
  frame_columns(named_variables(names, fit, argument), length(fit$keep))
}

named_variables <- function(names, fit, argument) {
  scope <- if (is.null(fit$call$data)) environment(fit$formula) else emptyenv()
  found <- find_variables(names, fit, scope, argument)
  for (name in setdiff(names, names(found))) {
    abort(
      "`", argument, "` names \"", name, "\", which is not a variable of the model or its data. ",
      "Pass `data` that holds it."
    )
  }
  lapply(found[names], take_rows, fit$keep)
}

# Evaluates a one-sided formula. A dot on its own stands for every other column of the data. With
# terms added, as in ~ . + z, it stands for the model's own covariates.
formula_columns <- function(formula, fit, argument) {
  if (length(formula) != 2) abort("`", argument, "` must be one-sided, such as ~ x1 + x2.")
  parts <- split_call(formula[[2]], "+")
  added <- Filter(function(part) !identical(part, quote(.)), parts)
  extends <- length(added) %in% seq_len(length(parts) - 1)
  if (extends) formula[[2]] <- Reduce(function(a, b) call("+", a, b), added)
  warn_of_idle_powers(formula[[2]])
  formula[[2]] <- with_lags_apart(formula[[2]], fit, environment(formula))
  columns <- terms_columns(formula, fit, argument)
  if (extends) with_own(columns, fit) else columns
}

terms_columns <- function(formula, fit, argument) {
  others <- if ("." %in% all.vars(formula)) dot_variables(fit, argument)
  terms <- stats::terms(formula, data = others)
  if (!is.null(attr(terms, "offset"))) abort("`", argument, "` cannot have an offset.")
  expressions <- as.list(attr(terms, "variables"))[-1]
  names(expressions) <- vapply(expressions, deparse1, "")
  refuse_response(unlist(lapply(expressions, same_row_variables)), fit, argument)
  columns <- in_words(
    {
      values <- lapply(expressions, evaluate_variable, fit, environment(formula), argument)
      coded_columns(terms, values, length(fit$keep))
    },
    paste0("Cannot evaluate `", argument, "`; pass `data` if the fit's own are gone")
  )
  if (argument == "variance" && !attr(terms, "intercept") && !any(nzchar(columns$factors))) {
    abort("`variance` needs its intercept, which sets the scale; keep it.")
  }
  columns
}

# Returns the model's own columns, followed by those of `columns` that it lacks.
with_own <- function(columns, fit) {
  own <- fit$parts$columns
  new <- !columns$names %in% own$names & !columns$factors %in% setdiff(own$factors, "")
  values <- cbind(fit$inputs, columns$values[, new, drop = FALSE])
  matrix_columns(values, c(own$factors, columns$factors[new]), c(own$terms, columns$terms[new]))
}

# Returns the variables in the response, except those that the model uses as covariates.
response_variables <- function(fit) {
  model <- fit[["terms"]] %or% fit$formula
  terms <- lapply(attr(model, "term.labels") %or% deparse1(model[[3]]), str2lang)
  response <- fit$formula[[2]]
  names <- c(all.vars(response), names(variables_in(response)), deparse1(response))
  setdiff(names, unlist(lapply(terms, same_row_variables)))
}

refuse_response <- function(names, fit, argument) {
  for (name in intersect(names, response_variables(fit))) {
    abort(
      "`", argument, "` holds the response (as ", name, "), on which the errors always depend. ",
      "Leave it out."
    )
  }
}

# Returns the variables that a dot stands for. These exclude the fixed effects, and the response
# under any name or on any scale.
dot_variables <- function(fit, argument) {
  if (!is.null(fit$call$data) || !is.null(fit$data)) {
    if (is.null(locate_rows(fit, data_of(fit)))) {
      abort(
        "The dot in `", argument, "` stands for the columns of the data, but they are gone or ",
        "their rows do not match the model's. Pass the `data` that it was fitted to."
      )
    }
  }
  variables <- all_variables(fit, matrices = TRUE)
  absorbed <- unlist(lapply(fit$parts$absorb, function(labels) strsplit(labels$name, ":")))
  kept <- !names(variables) %in% c(response_variables(fit), absorbed) &
    !startsWith(names(variables), "(") & !vapply(variables, mirrors_response, TRUE, fit)
  variables[kept]
}

# Returns whether `x` is monotone in the response. With little noise a true covariate is monotone
# too, but then so are the fitted values.
mirrors_response <- function(x, fit) {
  if (!is.numeric(x) || NCOL(x) != 1 || anyNA(x)) return(FALSE)
  alike <- function(x) abs(suppressWarnings(stats::cor(rank(x), rank(fit$parts$response))))
  isTRUE(alike(x) > 1 - 1e-12) && !isTRUE(or_null(alike(fit$parts$fitted)) > 1 - 1e-12)
}

evaluate_variable <- function(expression, fit, scope, argument) {
  check_operators_exist(expression, fit, scope, argument)
  evaluate <- if (reads_other_rows(expression, fit)) evaluate_lags else evaluate_in_rows
  evaluate(expression, fit, scope, argument)
}

evaluate_in_rows <- function(expression, fit, scope, argument) {
  value <- fit$frame[[deparse1(expression)]]
  if (is.null(value)) {
    # The x of d$x is not a variable of its own.
    leaves <- lapply(variables_in(expression), function(x) all.vars(if (is_field(x)) x[[2]] else x))
    found <- find_variables(unique(unlist(leaves)), fit, scope, argument)
    value <- eval(expression, found, scope)
    if (!is.atomic(value)) stop(deparse1(expression), " is not a variable")
    if (!length(found) || NROW(value) != fit$size) return(aligned(value, fit, argument))
  }
  take_rows(value, fit$keep)
}
