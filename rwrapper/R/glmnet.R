# Reading a glmnet fit. It keeps neither its data nor its options, and the variables in its call may
# have changed since. So the options are read from the estimates, and the data are checked against
# the deviance.

# Takes the last fit of a path, or after cross-validation the one that coef() gives.
glmnet_parts <- function(model, data, scope) {
  loadNamespace("glmnet")
  path <- model[["glmnet.fit"]] %or% model
  family <- glmnet_family(path)
  if (isTRUE(path$offset)) abort("A sparse model with an offset cannot be tested. Fit it without.")
  named <- function(name) evaluate_again(model$call[[name]], NULL, scope)
  weighted <- !is.null(model$call$weights)
  if (is.numeric(model$call$alpha) && model$call$alpha <= 0) {
    abort("A ridge fit is not sparse. The test needs an `alpha` above zero.")
  }
  data <- data %or% list(x = named("x"), y = named("y"))
  if (weighted && any(lengths(data) == 0)) refuse_glmnet_weights()
  data <- glmnet_data(data, path$nobs)
  x <- plain_numbers(data[[1]])
  y <- plain_numbers(data[[2]])
  # glmnet takes any two values as the classes.
  if (inherits(path, "lognet") && is.atomic(y) && NCOL(y) == 1) y <- as.factor(drop(y))
  parts <- wide_parts(x, y, family)
  if (is.data.frame(x)) x <- data.matrix(x)
  check_glmnet_fit(path, x, parts$response$y, family, weighted)
  check_selects(path, model$call, x)
  params <- as.matrix(stats::coef(model))
  c(parts, list(params = array(unname(params[, ncol(params)]))))
}

# Checks that the last fit of the path has its own deviance on these data, with an intercept.
check_glmnet_fit <- function(path, x, y, family, weighted) {
  if (NCOL(x) != nrow(path$beta)) {
    abort(
      "The fit has ", nrow(path$beta), " coefficients, and `data` has ", NCOL(x), " columns. Give ",
      "the x that it was fitted to."
    )
  }
  family <- getExportedValue("stats", family)()
  y <- if (is.factor(y)) as.integer(y) - 1 else y
  last <- length(path$a0)
  fitted <- family$linkinv(path$a0[[last]] + as.vector(x %*% path$beta[, last]))
  deviance <- function(mean) sum(suppressWarnings(family$dev.resids(y, mean, rep(1, length(y)))))
  if (all(path$a0 == 0) && isTRUE(abs(mean(y - fitted)) > 1e-8 * stats::sd(y))) {
    abort("A sparse model is tested with an intercept, and this fit has none. Fit it with one.")
  }
  ours <- c(deviance(fitted), deviance(rep(mean(y), length(y))))
  if (isTRUE(all(abs(ours / path$nulldev - c(1 - path$dev.ratio[last], 1)) < 1e-5))) {
    return(invisible())
  }
  if (weighted) refuse_glmnet_weights()
  abort(
    "The fit does not match `data`: they do not give its deviance. Give the x and y that it was ",
    "fitted to, in the same order, as `data = list(x = x, y = y)`."
  )
}

refuse_glmnet_weights <- function() {
  abort(
    "A sparse model with weights cannot be tested. Fit it without. If its `weights` were NULL or ",
    "all one, give the x and y that it was fitted to, as `data = list(x = x, y = y)`."
  )
}

# Tells from the path whether an `alpha` that the call names was zero. Such a ridge regression keeps
# every column at every penalty.
check_selects <- function(path, call, x) {
  alpha <- call$alpha
  if (!is.language(alpha) || length(unique(path$df)) > 1) return(invisible())
  varies <- function(j) any(x[, j] != x[1, j])
  unused <- if (is.null(call$exclude)) which(path$beta[, 1] == 0)
  if (!is.null(Find(varies, unused))) return(invisible())
  abort(
    "This fit keeps the same columns at every penalty, as a ridge fit does, and the test needs an ",
    "`alpha` above zero. If it had one, fit it with a number in place of ", deparse1(alpha), "."
  )
}

glmnet_data <- function(data, rows) {
  if (is.list(data) && !is.null(names(data))) data <- data[match(c("x", "y"), tolower(names(data)))]
  if (!is.list(data) || length(data) != 2 || any(vapply(data, is.null, TRUE))) {
    abort("A glmnet fit does not keep its data. Give them as `data = list(x = x, y = y)`.")
  }
  if (NROW(data[[1]]) != rows) {
    abort("The fit has ", rows, " rows, and `data` has ", NROW(data[[1]]), ". Give its own.")
  }
  data
}

glmnet_family <- function(path) {
  if (inherits(path, "glmnetfit")) return(canonical_family(path$family))
  families <- c(elnet = "gaussian", lognet = "binomial", fishnet = "poisson")
  kind <- intersect(class(path), names(families))
  if (!length(kind)) {
    unsupported(
      "Cannot test a fit of class \"", setdiff(class(path), "relaxed")[1], "\"; it needs one ",
      "response, of the family gaussian, binomial or poisson."
    )
  }
  families[[kind]]
}
