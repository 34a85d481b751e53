# Reading an nls fit. The core calls back to R for its mean in every refit.

read_nls <- function(model) {
  formula <- stats::formula(model)
  scope <- model$m$getEnv()
  positions <- parameter_positions(model)
  check_nls(model, names(positions))
  response <- as.vector(model$m$lhs())
  size <- length(response)
  keep <- positive_rows(model$weights, size)
  variables <- mget(intersect(all.vars(formula), setdiff(names(scope), names(positions))), scope)
  frame <- Filter(function(x) is.atomic(x) && NROW(x) == size, variables)
  covariates <- lapply(frame[intersect(all.vars(formula[[3]]), names(frame))], take_rows, keep)
  columns <- frame_columns(covariates, length(keep))
  start <- stats::coef(model)
  list(
    parts = list(
      columns = columns,
      mean = nls_mean(model, positions, size, keep),
      mean_at = function(coefficients, values) {
        changed <- changed_variables(frame[names(covariates)], keep, columns, values)
        nls_mean(model, positions, size, keep, changed)(coefficients)
      },
      start = list(values = array(start), names = array(names(start)))
    ),
    formula = formula, frame = frame, size = size, keep = keep, inputs = columns$values,
    response = response, fitted = rep_len(model$m$fitted(), size), weights = model$weights,
    dropped = model$na.action
  )
}

# Returns the positions of each parameter among the coefficients. A parameter may be a vector.
parameter_positions <- function(model) {
  flat <- names(model$m$getPars())
  short <- Filter(function(x) length(x) <= length(flat), as.list(model$m$getEnv(), TRUE))
  positions <- lapply(names(short), function(name) match(names(unlist(short[name])), flat))
  positions <- Filter(function(x) length(x) && !anyNA(x), stats::setNames(positions, names(short)))
  if (!identical(sort(unlist(positions, use.names = FALSE)), seq_along(flat))) {
    abort("Cannot tell the parameters of this nls fit apart. Give them distinct names.")
  }
  positions
}

check_nls <- function(model, parameters) {
  response <- stats::formula(model)[[2]]
  if (!length(all.vars(response)) || any(parameters %in% all.vars(response))) {
    abort("The nls formula must have the form y ~ mean, with no parameter in the response.")
  }
  if (isFALSE(model$convInfo$isConv)) {
    abort("This nls fit did not converge. Try other values of `start`.")
  }
  estimates <- model$m$getPars()
  bounds <- Filter(is.numeric, lapply(as.list(model$call)[c("lower", "upper")], unlist))
  for (bound in bounds) {
    for (name in names(which(estimates == rep_len(bound, length(estimates))))) {
      abort(
        "The estimate of ", name, " lies on its bound, where the tests do not hold. Remove the ",
        "bound, or write its value into the formula in place of the parameter."
      )
    }
  }
}

# Returns a function that computes the mean at a vector of coefficients, or at each column of a
# matrix of them. Any `changed` variables replace those of the fit.
nls_mean <- function(model, positions, size, keep, changed = list()) {
  mean <- stats::formula(model)[[3]]
  # The parameters are assigned in a new environment, so that the user's fit does not change.
  scope <- list2env(changed, parent = model$m$getEnv())
  # These are the linear coefficients of a partially linear fit.
  linear <- setdiff(seq_along(stats::coef(model)), unlist(positions))
  at <- function(coefficients) {
    for (name in names(positions)) assign(name, coefficients[positions[[name]]], envir = scope)
    value <- eval(mean, scope)
    if (length(linear)) value <- as.matrix(value) %*% coefficients[linear]
    rep_len(as.double(value), size)[keep]
  }
  function(coefficients) {
    if (!is.matrix(coefficients)) return(at(coefficients))
    vapply(seq_len(ncol(coefficients)), function(j) at(coefficients[, j]), numeric(length(keep)))
  }
}

# Returns the `variables` whose `columns` the core has changed to `values`, in the rows `keep`.
changed_variables <- function(variables, keep, columns, values) {
  owner <- match(columns$terms, unique(columns$terms))
  changed <- unique(owner[colSums(values != columns$values) > 0])
  Map(function(x, k) {
    new <- values[, owner == k, drop = FALSE]
    if (is_labels(x) || is.logical(x)) {
      key <- function(coding) do.call(paste, as.data.frame(coding))
      new <- x[keep][match(key(new), key(columns$values[, owner == k, drop = FALSE]))]
    }
    if (is.matrix(x)) x[keep, ] <- new else x[keep] <- new
    x
  }, variables[changed], changed)
}
