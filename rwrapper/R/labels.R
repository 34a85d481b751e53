# The labels of clusters, fixed effects and times. They are sent to the core as codes or numbers,
# never as dummies.

# Numbers the labels in order of first appearance. A missing label stays missing.
as_codes <- function(x) {
  if (is.list(x) && !inherits(x, "POSIXlt") || NCOL(x) != 1) abort("Labels must be one column.")
  if (inherits(x, "integer64")) x <- bit64::as.character.integer64(x)
  x <- if (inherits(x, "POSIXlt")) as.double(x) else as.vector(unclass(x))
  replace(match(x, unique(x)), is.na(x), NA)
}

group_labels <- function(name, x) list(name = name, values = array(as.double(as_codes(x))))

# Describes times for the core. Dates are sent as the seconds that their local clock shows, and the
# core finds their period.
time_labels <- function(name, x) {
  x <- plain_numbers(x)
  if (inherits(x, "POSIXt")) {
    clock <- as.POSIXct(format(x, "%Y-%m-%d %H:%M:%OS6"), tz = "UTC")
    hourly <- anyDuplicated(as.Date(clock)) && length(unique(as.Date(clock))) < length(unique(x))
    return(list(name = name, values = array(as.double(if (hourly) x else clock)), dates = TRUE))
  }
  if (inherits(x, "Date")) {
    return(list(name = name, values = array(86400 * unclass(x)), dates = TRUE))
  }
  if (is.ordered(x) && anyNA(suppressWarnings(as.double(levels(x))))) x <- as.integer(x)
  list(name = name, values = array(if (is_labels(x)) as.character(x) else as.double(x)))
}

# Returns a label for each combination that occurs. It is missing wherever one of its parts is.
combined <- function(parts) {
  Reduce(function(a, b) as_codes(as_codes(a) * (length(a) + 1) + as_codes(b)), parts)
}

# Splits an expression at any of `operators`, and returns the list of operands.
split_call <- function(expression, operators) {
  if (!is.call(expression) || !deparse1(expression[[1]]) %in% operators) return(list(expression))
  do.call(c, lapply(as.list(expression)[-1], split_call, operators))
}

# Returns the terms of a formula such as `a + b:c + d^e` in a named list. Each term is the list of
# its variables.
label_terms <- function(expression, what) {
  terms <- lapply(split_call(expression, c("+", "(")), split_call, c(":", "^"))
  for (variable in Filter(is.call, do.call(c, terms))) {
    operator <- deparse1(variable[[1]])
    if (operator %in% c("[", "[[") && is.name(variable[[length(variable)]])) {
      abort(
        "The varying slopes ", deparse1(variable), " in ", what, " are not supported. Write them ",
        "among the covariates, as an interaction with the factor."
      )
    }
    if (operator %in% c("*", "-", "/")) {
      abort(what, " takes variables joined by +, and a:b for pairs; got ", deparse1(variable), ".")
    }
  }
  names <- vapply(terms, function(term) paste(vapply(term, deparse1, ""), collapse = ":"), "")
  stats::setNames(terms, names)[!duplicated(names)]
}

# Reads the `cluster` or `time` option, in the rows that the test uses.
read_labels <- function(value, fit, argument) {
  if (isFALSE(value) || (isTRUE(value) && argument == "time")) return(value)
  columns <- label_columns(value, fit, argument)
  unname(Map(if (argument == "time") time_labels else group_labels, names(columns), columns))
}

label_columns <- function(value, fit, argument) {
  if (is_string(value) && grepl("~", value, fixed = TRUE)) value <- parse_formula(value, argument)
  if (inherits(value, "formula")) return(formula_labels(value, fit, argument))
  if (is.character(value) && length(value) < 10) return(named_variables(value, fit, argument))
  given_labels(value, fit, argument)
}

given_labels <- function(value, fit, argument) {
  if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
  if (!is.list(value) && length(value) < 2) {
    abort("`", argument, "` must be a name, a one-sided formula, or a label for each row.")
  }
  if (!is.list(value) && !is.matrix(value)) {
    return(stats::setNames(list(aligned(value, fit, argument)), paste0("`", argument, "`")))
  }
  as.list(aligned(as.data.frame(value), fit, argument))
}

formula_labels <- function(formula, fit, argument) {
  if (length(formula) != 2) abort("`", argument, "` must be one-sided, such as ~ firm.")
  terms <- label_terms(formula[[2]], paste0("`", argument, "`"))
  in_words(
    lapply(terms, function(term) {
      combined(lapply(term, evaluate_variable, fit, environment(formula), argument))
    }),
    paste0("Cannot evaluate `", argument, "`; pass `data` if the fit's own are gone")
  )
}

# Returns the columns of the data that could label clusters, for the core's check of independence.
factors_at_hand <- function(fit) {
  data <- data_of(fit)
  if (!is.data.frame(data)) return(NULL)
  used <- all.vars(fit$terms %or% fit$formula)
  names <- unique(names(data)[nzchar(names(data))])
  names <- utils::head(Filter(function(name) could_label(data[[name]], name %in% used), names), 30)
  place <- if (length(names)) locate_rows(fit, data)
  if (is.null(place)) return(NULL)
  list2DF(lapply(stats::setNames(nm = names), function(name) {
    x <- data[[name]][place$rows][fit$keep]
    if (is.numeric(x)) as.double(x) else factor(as_codes(x))
  }))
}

could_label <- function(x, in_model) {
  whole <- is.numeric(x) && !in_model && all(x == round(x), na.rm = TRUE)
  is.null(dim(x)) && (is_labels(x) || inherits(x, "Date") || whole) && length(unique(x)) >= 10
}
