# Converting the arguments of a test to a request for the core.

run_test <- function(name, arguments) {
  caller <- sys.frame(sys.parent(2))
  quote_bare_names(parent.frame(), caller) # This must come before `arguments` is evaluated.
  of_model <- c("model", "data", "family", "link", "weights", "quantile")
  options <- arguments[setdiff(names(arguments), of_model)]
  weights <- arguments[["weights"]]
  is_fit <- is_fitted(arguments$model)
  check_weights_have_formula(weights, is_fit)
  check_quantile_has_formula(arguments[["quantile"]], is_fit)
  if ("seed" %in% names(options)) {
    options$rng <- check_seed(options$seed) %or% draw_seed()
    options$seed <- NULL
  }
  generalized <- !is.null(arguments$family %or% arguments$link)
  family <- if (generalized) family_parts(arguments$family, arguments$link)
  if (inherits(arguments$model, "wrtest_predictions")) {
    if (generalized) abort("`family` and `link` go with a formula; predictions have their own.")
    return(run_on_predictions(name, arguments$model, arguments$data, options))
  }
  if (inherits(arguments$model, "wrtest_recalibration")) class(arguments$model) <- c("glm", "lm")
  if (!is.name(arguments$model) && is_sparse_model(arguments$model)) {
    parts <- sparse_parts(arguments$model, arguments$data, family, caller)
    return(call_core(name, c(list(model = parts), sparse_options(options))))
  }
  fit <- read_model(arguments$model, arguments$data, family, weights, arguments[["quantile"]])
  if (is_fit) check_data_is_read(arguments$model, arguments$data, options)
  request <- read_options(options, fit)
  fit$parts <- c(fit$parts, Filter(length, variables_for_core(fit, options, request$covariates)))
  fit$parts$row_names <- function(positions) array(row_names_at(fit, positions))
  fit$parts <- c(fit$parts, writing_parts(fit))
  if (name == "suggest_model") return(run_search(fit, request, arguments, caller))
  with_formulas(call_core(name, c(list(model = fit$parts), request)))
}

# Converts the options. Those that name variables are evaluated in the rows of the `fit`.
read_options <- function(options, fit) {
  readers <- list(
    covariates = option_columns, basis = read_basis, weight = read_basis,
    variance = function(value, ...) read_variance(value, fit, options$variance_start),
    cluster = read_labels, time = read_labels,
    variance_start = function(value, ...) read_start(value)
  )
  request <- simple_options(options[setdiff(names(options), names(readers))])
  for (option in intersect(names(readers), names(options))) {
    value <- options[[option]]
    request[option] <- list(if (!is.null(value)) readers[[option]](value, fit, option))
  }
  request
}

is_fitted <- function(model) is.list(model) || isS4(model)

# For a sparse model the core refuses every option that names variables, whatever its value. Each
# such option that was given is therefore sent as TRUE.
sparse_options <- function(options) {
  naming <- c("covariates", "basis", "weight", "variance", "variance_start", "cluster", "time")
  unset <- vapply(options, function(value) is.null(value) || isFALSE(value), TRUE)
  options[names(options) %in% naming & !unset] <- TRUE
  simple_options(options)
}

# Converts the formulas in a reply from text. The core quotes every name in them, and they are
# parsed but never evaluated. Their environment is the global one, so that a saved result does not
# carry the caller's variables.
with_formulas <- function(reply) {
  for (name in intersect(c("suggestion", "formula"), names(reply))) {
    call <- or_null(str2lang(reply[[name]]))
    if (is.call(call) && identical(call[[1]], as.name("~"))) {
      reply[[name]] <- structure(call, class = "formula", .Environment = globalenv())
    }
  }
  reply
}

# Checks that, if `data` was given with a fit, one of the options names a variable.
check_data_is_read <- function(model, data, options) {
  if (keeps_no_data(model) || has_stand_in(model)) return(invisible())
  names_variables <- function(value) {
    inherits(value, "formula") || (is.character(value) && !all(value %in% c("constant", "power")))
  }
  naming <- c("covariates", "variance", "basis", "weight", "cluster", "time")
  readers <- options[intersect(naming, names(options))]
  if (!is.null(data) && !any(vapply(readers, names_variables, TRUE))) {
    abort(
      "`data` has no effect here: beside a fit it only holds the variables that options such as ",
      "`covariates` name. Name some, or leave `data` out."
    )
  }
}

check_seed <- function(seed, highest = 2^53) {
  if (!is.null(seed) && !is_whole(seed, 0, highest)) {
    abort("`seed` must be a whole number from 0 to ", sprintf("%.0f", highest), ", or NULL.")
  }
  seed
}

draw_seed <- function() sample.int(.Machine$integer.max, 1)

# Evaluates `expression` after set.seed(seed), and leaves R's generator as it was.
with_seed <- function(seed, expression) {
  if (is.null(seed)) return(expression)
  keeping_generator({
    set.seed(seed)
    expression
  })
}

# Evaluates `expression`, and then restores the state of R's random number generator.
keeping_generator <- function(expression) {
  before <- get0(".Random.seed", globalenv(), inherits = FALSE)
  on.exit({
    rm(list = intersect(".Random.seed", names(globalenv())), envir = globalenv())
    if (!is.null(before)) {
      assign(".Random.seed", before, envir = globalenv()) # nolint: object_name_linter.
    }
  })
  expression
}

read_basis <- function(value, fit, argument) {
  if (!is.function(value)) return(option_columns(value, fit, argument))
  function(covariates, names) {
    colnames(covariates) <- names
    result <- in_words(value(covariates), paste0("The `", argument, "` function failed"))
    returned(if (is.data.frame(result)) as.matrix(result) else result, argument, nrow(covariates))
  }
}

read_variance <- function(value, fit, start) {
  if (is_string(value) && value %in% c("constant", "power")) return(value)
  if (!is.function(value)) return(option_columns(value, fit, "variance"))
  inputs <- varying(fit$inputs)
  takes_mean <- "fitted" %in% names(formals(value))
  labels <- names(unlist(start))
  function(theta, fitted) {
    names(theta) <- labels
    result <- in_words(
      if (takes_mean) value(inputs, theta, fitted = fitted) else value(inputs, theta),
      "The `variance` function failed"
    )
    if (length(result) == 1) result <- rep(result, nrow(inputs))
    if (NCOL(result) > 1) abort("The `variance` function must return one number for each row.")
    as.vector(returned(result, "variance", nrow(inputs)))
  }
}

varying <- function(x) x[, apply(x, 2, function(column) any(column != column[1])), drop = FALSE]

# Checks that a user's function returned numbers for each row, and converts them to doubles.
returned <- function(result, argument, size) {
  if (!(is.numeric(result) || is.logical(result)) || NROW(result) != size) {
    abort("The `", argument, "` function must return numbers for each of the ", size, " rows.")
  }
  result + 0
}

read_start <- function(start) {
  start <- unlist(start)
  if (!is.numeric(start)) abort("`variance_start` must be a numeric vector.")
  names <- names(start) %or% character(length(start))
  names[!nzchar(names)] <- paste0("theta", which(!nzchar(names)))
  list(values = array(as.double(start)), names = array(names))
}
