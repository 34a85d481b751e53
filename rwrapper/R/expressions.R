# Reading R code: the variables that an expression uses, and arguments that name a column unquoted.

# Returns the name of the function that `call` calls, without its package.
function_name <- function(call) if (is.call(call)) sub(".+::+", "", deparse1(call[[1]])) else ""

is_field <- function(expression) function_name(expression) == "$"

# Returns the variables of an expression in a named list. Unlike all.vars(), it takes d$x or y[-n]
# as one variable. It does not look inside calls of the functions `skipping`.
variables_in <- function(expression, skipping = character()) {
  name <- function_name(expression)
  if (is.name(expression) || name %in% c("$", "@", "[", "[[")) {
    label <- label_of(expression)
    return(if (nzchar(label)) stats::setNames(list(expression), label))
  }
  if (!is.call(expression) || name %in% c("::", ":::", "function", skipping)) return(NULL)
  found <- do.call(c, unname(lapply(as.list(expression)[-1], variables_in, skipping)))
  found[!duplicated(names(found))]
}

# Returns the names of the variables whose value in a row enters an expression in that same row.
same_row_variables <- function(expression) {
  of_other_rows <- c("lag", "head", "shift", "l", "L")
  of_positions <- c("seq_along", "length", "time", "cycle", "trend", "season", "harmon")
  found <- variables_in(expression, c(of_other_rows, of_positions))
  c(names(found), vapply(Filter(is_field, found), function(field) label_of(field[[3]]), ""))
}

# Replaces each d$x by the name `d$x`, so that it can be given other values.
fields_as_names <- function(expression) {
  if (is_field(expression)) return(as.name(deparse1(expression)))
  for (k in seq_along(expression)[-1]) {
    if (is.call(expression[[k]])) expression[[k]] <- fields_as_names(expression[[k]])
  }
  expression
}

# Evaluates a part of a fit's call once more, or returns NULL. What it names may have changed since
# the fit, so the caller must check the value against something that the fit has stored.
evaluate_again <- function(expression, data, scope) {
  or_null(keeping_generator(eval(expression, data, scope)))
}

# Lets `weights`, `cluster` and `time` name variables without quotes, as in lm(). In the `frame` of
# a test, each such argument is replaced by a one-sided formula, which is evaluated in the data.
quote_bare_names <- function(frame, caller) {
  for (name in intersect(c("weights", "cluster", "time"), names(frame))) {
    code <- eval(call("substitute", as.name(name)), frame)
    if (is.language(code) && function_name(code) != "~" && is_bare_name(name, code, frame)) {
      assign(name, eval(call("~", code), caller), frame)
    }
  }
}

is_bare_name <- function(argument, code, frame) {
  value <- tryCatch(get(argument, frame), error = identity)
  if (inherits(value, "error")) return(TRUE)
  if (!is.name(code)) return(FALSE)
  if (is.function(value)) return(TRUE)
  argument == "weights" && column_outranks(value, label_of(code), frame$data)
}

# Says whether a column of `data` is meant, when a variable outside has the same name. The variable
# is an ordinary argument, and so comes first if it can serve.
column_outranks <- function(value, name, data) {
  if (!is.data.frame(data) || !name %in% names(data)) return(FALSE)
  if (any(is.null(value), is_string(value), inherits(value, "formula"))) return(FALSE)
  if (NROW(value) != nrow(data)) return(TRUE)
  if (!same_values(value, data[[name]])) {
    caution(
      "`weights` is the variable ", name, ", which differs from the column of that name in ",
      "`data`. For the column, write `weights = \"", name, "\"`."
    )
  }
  FALSE
}
