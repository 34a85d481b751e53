# Finding the variables behind a model's terms, which are what spec_test() searches.
#
# A name in a term need not be a covariate: time(y) and c(NA, y[-n]) use the response, and the x at
# hand may not be the one that log(x) was computed from. So the variables stand in for a term only
# if, with their rows shuffled, they give its values again. Any other term is searched as it is.

# Returns the elements `variables` and `spellings` of the parts for the core. The first is a table
# of the variables behind the terms and the fixed effects, and of those that the check of
# independence needs. The second has the code of each variable that is not written as its name.
variables_for_core <- function(fit, options = list(), covariates = NULL) {
  own <- model_components(fit)
  searched <- c(option_components(options$covariates, covariates, fit, names(own)), own)
  searched <- without_response(searched, fit)
  # The core already has a number that is a term of its own, and in no product.
  products <- grep(":", c(covariates$terms, fit$parts$columns$terms), fixed = TRUE, value = TRUE)
  in_products <- names(components_of(list(terms = products)))
  is_plain <- function(x) is.numeric(x$values) && x$label == make.names(x$label)
  searched <- Filter(function(x) !is_plain(x) || x$label %in% in_products, searched)
  effects <- lapply(fit$parts$absorb, function(labels) all.vars(or_null(str2lang(labels$name))))
  effects <- union(unlist(effects), fit$parts$index_names)
  found <- c(
    do.call(c, unname(lapply(searched, `[[`, "variables"))),
    lapply(stats::setNames(nm = effects), variable_named, fit)
  )
  found <- Filter(is_searchable, found[!duplicated(names(found))])
  as_is <- Filter(function(x) is.call(x$call) && is.null(x$variables), searched)
  spellings <- unlist(c(
    Map(spelling, names(found), found), lapply(as_is, function(x) spelling(x$label, x$values, TRUE))
  ))
  if (is.null(options$cluster) && is.null(options$time)) found <- c(found, factors_at_hand(fit))
  # A column of numbers is searched as such, even if a factor of the data has the same name.
  numbers <- covariates$names[covariates$names == covariates$terms]
  found <- found[!duplicated(names(found))]
  found <- found[!(names(found) %in% numbers & vapply(found, is_labels, TRUE))]
  if (length(spellings)) spellings <- list(names = array(names(spellings)), code = array(spellings))
  list(variables = if (length(found)) list2DF(lapply(found, without_units)), spellings = spellings)
}

# Returns whether `x` is a date, a time or a duration: a number that R does not count as numeric.
has_units <- function(x) is.numeric(unclass(x)) && !is.numeric(x) && !is.factor(x)

without_units <- function(x) if (has_units(x)) as.double(x) else x

is_searchable <- function(x) {
  (is.numeric(x) || is.logical(x) || is_labels(x) || has_units(x)) && is.null(dim(x))
}

# Returns the code for a variable in a suggested formula, or NULL if its name will do.
spelling <- function(name, values, is_code = is_field(or_null(str2lang(name)))) {
  code <- if (is_code) name else deparse1(as.name(name), backtick = TRUE)
  if (has_units(values)) paste0("as.numeric(", code, ")") else if (is_code) code
}

# A component is one of the expressions that a term multiplies: log(x):g has two. Each is described
# by its `label`, its `call`, its `values`, and the `variables` that stand in for it, if any do.
model_components <- function(fit) {
  terms <- fit[["terms"]]
  written <- as.list(attr(terms, "variables"))[-1]
  # These calls have the knots of a spline and the like written out.
  calls <- as.list(attr(terms, "predvars") %or% attr(terms, "variables"))[-1]
  labels <- vapply(rownames(attr(terms, "factors")), function(x) label_of(str2lang(x)), "")
  place <- fit_rows(fit)
  describe_components(components_of(fit$parts$columns), fit, place, function(call) {
    k <- match(label_of(call), labels)
    values <- fit$frame[[label_of(if (is.na(k)) call else written[[k]])]]
    list(
      call = if (is.na(k)) call else calls[[k]], values = take_rows(values, fit$keep),
      scope = environment(fit$formula)
    )
  })
}

# Describes the components of the option `covariates`, which was read as `columns`. Only those of a
# formula are code; the name of a column is never evaluated.
option_components <- function(value, columns, fit, known) {
  if (is_string(value) && grepl("~", value, fixed = TRUE)) value <- parse_formula(value, "")
  if (!is.data.frame(value) && !is.character(value) && !inherits(value, "formula")) return(NULL)
  calls <- components_of(columns)
  if (!inherits(value, "formula")) calls <- Filter(is.name, calls)
  if (!is.data.frame(value)) calls <- calls[!names(calls) %in% known]
  scope <- if (inherits(value, "formula")) environment(value) else environment(fit$formula)
  describe_components(calls, fit, fit_rows(fit), function(call) {
    values <- or_null(
      if (is.data.frame(value)) {
        aligned(value[label_of(call)], fit, "covariates")[[1]]
      } else {
        keeping_generator(evaluate_variable(call, fit, scope, "covariates"))
      }
    )
    list(call = call, values = values, scope = scope)
  })
}

label_of <- function(call) if (is.name(call)) as.character(call) else deparse1(call)

# Returns the components of the terms of `columns`.
components_of <- function(columns) {
  terms <- lapply(setdiff(columns$terms, "1"), function(x) split_call(or_null(str2lang(x)), ":"))
  calls <- Filter(is.language, do.call(c, terms) %or% list())
  names(calls) <- vapply(calls, label_of, "")
  calls[!duplicated(names(calls))]
}

# Returns a function that gives the fit's data, and the positions of its rows in them. They are
# looked for only once, and only if a term needs them.
fit_rows <- function(fit, data = data_of(fit), place = or_null(locate_rows(fit, data))) {
  function() c(list(data = data), place)
}

describe_components <- function(calls, fit, place, evaluate) {
  Map(
    function(call, label) {
      component <- c(evaluate(call), list(label = label))
      component$values <- plain_numbers(component$values)
      component$variables <- if (is.name(call) || is_field(call)) {
        if (is_searchable(component$values)) stats::setNames(list(component$values), label)
      } else {
        variables_behind(component, fit, place)
      }
      component
    },
    calls, names(calls)
  )
}

# Returns the variables of a component in the rows of the test, or NULL if they do not give it.
variables_behind <- function(component, fit, place) {
  leaves <- variables_in(component$call)
  if (is.null(component$values) || any(c("[", "[[", "@") %in% all.names(component$call))) {
    return(NULL)
  }
  found <- Filter(is_searchable, lapply(leaves, leaf_values, fit, component$scope, place))
  if (!length(found) || is_calendar_term(component$values, found)) return(NULL)
  if (!gives_component(found, fit$keep, component)) {
    # Something like x - mean(x) was computed before any rows were dropped.
    whole <- lapply(leaves[names(found)], evaluate_again, place()$data, component$scope)
    if (!gives_component(lapply(whole, without_index), place()$rows[fit$keep], component)) {
      return(NULL)
    }
  }
  lapply(found, take_rows, fit$keep)
}

# Returns whether a term is a date, or labels made from one, such as the weekday. A date stands in
# only for numbers, such as a spline in it.
is_calendar_term <- function(values, variables) {
  has_units(values) || (is_labels(values) && any(vapply(variables, has_units, TRUE)))
}

# Returns a variable in the rows of `fit$frame`, or NULL if it has no value for each row.
leaf_values <- function(leaf, fit, scope, place) {
  stored <- fit$frame[[label_of(leaf)]]
  if (!is.null(stored)) return(plain_numbers(stored))
  value <- plain_numbers(without_index(evaluate_again(leaf, place()$data, scope)))
  if (!is.atomic(value) || NROW(value) < length(fit$keep)) return(NULL)
  if (isTRUE(NROW(value) == place()$size)) return(take_rows(value, place()$rows))
  in_model_rows(value, fit)
}

# Returns whether the shuffled `variables` give the values of a component, which has their `rows`.
gives_component <- function(variables, rows, component) {
  size <- unique(vapply(variables, NROW, 1))
  if (length(size) != 1 || size < 2 || !length(rows)) return(FALSE)
  shuffled <- c(seq(2, size, 2), rev(seq(1, size, 2)))
  variables <- lapply(variables, take_rows, shuffled)
  value <- evaluate_again(fields_as_names(component$call), variables, component$scope)
  NROW(value) == size && same_values(component$values, take_rows(value, order(shuffled)[rows]))
}

# Keeps the search from learning the response, as it would from the y in I(x / sd(y)). Some of the
# response's variables may be covariates, as the number of trials often is, but not all.
without_response <- function(components, fit) {
  behind <- lapply(components, function(component) names(component$variables))
  leaves <- variables_in(fit$formula[[2]])
  unused <- leaves[!names(leaves) %in% unlist(behind)]
  if (length(unused) == length(leaves)) return(components)
  others <- lapply(unused, leaf_values, fit, environment(fit$formula), fit_rows(fit))
  if (any(lengths(others) > 0)) return(components)
  hidden <- setdiff(names(leaves), names(components))
  for (k in which(vapply(behind, function(names) any(names %in% hidden), TRUE))) {
    components[[k]]$variables <- NULL
  }
  components
}

variable_named <- function(name, fit) {
  known <- or_null(find_variables(name, fit, environment(fit$formula), "data"))
  plain_numbers(take_rows(known[[name]], fit$keep))
}
